"""PGEN and VCF/BCF as hard calls, converted once to packed rows in a temporary file.

Both count the ALT allele. Dosages are ignored, and sites with several ALT alleles are left out.
"""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from ..backend import spans
from ..designs.genotypes import MISSING_CODE, Bed, Genotypes, bytes_per_variant, pack
from .plink import PEDIGREE, Paths, read_each, read_fam
from .tables import Table
from .text import open_text, require_file

log = logging.getLogger(__name__)

#: chrom, id, pos, ALT and REF, then the ALT count of each sample, negative where missing.
Site = tuple[tuple[str, str, int, str, str], np.ndarray]
_CODES = np.array([3, 2, 0, MISSING_CODE], np.uint8)
_PSAM_NAMES = {"FID": "fid", "IID": "iid", "PAT": "father", "MAT": "mother", "SEX": "sex"}


def read_pgen(prefix: Paths, *, verbose: bool = False) -> Genotypes:
    """Read the hard calls of a PLINK 2 fileset (.pgen, .pvar, .psam). Needs the `formats` extra."""

    def read(stem: str) -> Genotypes:
        samples = _read_psam(Path(f"{stem}.psam"))
        return _convert(f"{stem}.pgen", _pgen_sites(stem, len(samples)), samples, verbose)

    return read_each(prefix, ".pgen", read)


def read_vcf(path: Paths, *, verbose: bool = False) -> Genotypes:
    """Read the GT calls of a VCF or BCF file. Needs the `formats` extra.

    A haploid call counts as homozygous, and a half-missing call as missing.
    """

    def read(name: str) -> Genotypes:
        require_file(Path(name))  # htslib would also open a URL
        cyvcf2 = _import("cyvcf2")
        try:
            reader = cyvcf2.VCF(name)
        except Exception as error:  # cyvcf2 raises plain Exception
            raise ValueError(f"{name} is not a readable VCF or BCF file: {error}") from error
        try:
            samples = pd.DataFrame({"iid": reader.samples}).reindex(columns=PEDIGREE, fill_value="")
            return _convert(name, _vcf_sites(name, reader), samples, verbose)
        finally:
            reader.close()

    return read_each(path, "", read)


def _import(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'This format needs {module}: pip install ".[formats]".') from error


def _convert(
    name: str, sites: Iterable[Site | None], samples: pd.DataFrame, verbose: bool
) -> Genotypes:
    if samples.empty:
        raise ValueError(f"{name} has no samples.")
    records, skipped = [], 0
    with tempfile.TemporaryFile() as file:
        for site in tqdm(sites, f"Reading {name}", unit=" variants", disable=not verbose):
            if site is None:
                skipped += 1
            else:
                records.append(site[0])
                file.write(pack(_CODES[np.maximum(site[1], -1)][None, :]).tobytes())
        if not records:
            raise ValueError(f"{name} has no site with exactly two alleles.")
        file.flush()
        rows = np.memmap(file, np.uint8, "r", shape=(len(records), bytes_per_variant(len(samples))))
    if skipped:
        log.warning(
            "%s: %d multi-allelic sites are left out. `bcftools norm -m-` splits them.",
            name,
            skipped,
        )
    variants = pd.DataFrame(records, columns=["chrom", "id", "pos", "allele1", "allele2"])
    return Genotypes([Bed(rows, len(samples), len(records))], samples, variants)


def _read_psam(path: Path) -> pd.DataFrame:
    with open_text(path) as text:
        if not text.readline().startswith("#"):
            return read_fam(path)
    header, *rows = (row.cells for row in Table(path).rows())
    samples = pd.DataFrame(rows, columns=[cell.lstrip("#") for cell in header], dtype=object)
    samples = samples.rename(columns=_PSAM_NAMES).drop(columns="SID", errors="ignore")
    return samples.reindex(columns=list(dict.fromkeys([*PEDIGREE, *samples])), fill_value="")


def _pgen_sites(stem: str, n_samples: int) -> Iterator[Site | None]:
    pgenlib, pvar = _import("pgenlib"), Path(f"{stem}.pvar")
    if not pvar.exists() and Path(f"{pvar}.zst").exists():
        pvar = Path(f"{pvar}.zst")
    require_file(pvar)
    require_file(Path(f"{stem}.pgen"))
    try:
        with (
            pgenlib.PvarReader(bytes(pvar)) as table,
            pgenlib.PgenReader(bytes(Path(f"{stem}.pgen")), n_samples, pvar=table) as reader,
        ):
            for span in spans(table.get_variant_ct(), (1 << 24) // n_samples):
                counts = np.empty((span.stop - span.start, n_samples), np.int8)
                reader.read_range(span.start, span.stop, counts)
                for v, row in enumerate(counts, span.start):
                    if table.get_allele_ct(v) > 2:
                        yield None
                        continue
                    chrom, name = (
                        table.get_variant_chrom(v).decode(),
                        table.get_variant_id(v).decode(),
                    )
                    alt, ref = (table.get_allele_code(v, allele).decode() for allele in (1, 0))
                    yield (chrom, name, table.get_variant_pos(v), alt, ref), row
    except RuntimeError as error:
        raise ValueError(f"{stem}.pgen cannot be read with its .pvar and .psam: {error}") from error


def _vcf_sites(name: str, reader: Any) -> Iterator[Site | None]:
    where = "the header"
    while True:
        try:
            record = next(reader)
        except StopIteration:
            return
        except Exception as error:  # cyvcf2 raises plain Exception
            raise ValueError(f"{name} is truncated or damaged after {where}: {error}") from error
        where = f"{record.CHROM}:{record.POS}"
        if len(record.ALT) > 1:
            yield None
            continue
        if "GT" not in record.FORMAT:
            raise ValueError(
                f"{name} has no GT field at {where}. Dosages are not read: make hard calls with "
                "`plink2 --vcf FILE dosage=DS --make-bed`."
            )
        alleles = record.genotype.array()[:, :-1]  # -1 is missing; -2 pads a haploid call
        if alleles.shape[1] > 2:
            raise ValueError(f"{name} has polyploid calls at {where}; at most diploid can be read.")
        first, second = alleles[:, 0], np.where(alleles[:, -1] == -2, alleles[:, 0], alleles[:, -1])
        if alleles.max() > 1:
            raise ValueError(f"{name}: a call at {where} names an allele that the site lacks.")
        variant = (record.CHROM, record.ID or ".", record.POS, (record.ALT or ["."])[0], record.REF)
        yield variant, np.where((first < 0) | (second < 0), -1, first + second)
