"""VCF and BCF files."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...designs.genotypes import Genotypes
from ..tables.text import require_file
from .conversion import Conversion, Folder, Site, import_reader
from .plink import PEDIGREE, Paths, read_each

_ROUNDED = 0.01


def read_vcf(
    path: Paths, *, verbose: bool = False, dosages: bool = False, cache: Folder | None = None
) -> Genotypes:
    """Read a VCF or BCF file, counting ALT. Needs the `formats` extra.

    A haploid call counts as homozygous, and a half-missing call as missing.

    Parameters
    ----------
    dosages : read DS, or else GP, to the nearest 1/127. A sample with neither takes its GT.
    cache : a folder in which the converted genotypes are kept for later calls.
    """

    def read(name: str) -> Genotypes:
        require_file(Path(name))  # htslib would also open a URL
        cyvcf2 = import_reader("cyvcf2")
        try:
            reader = cyvcf2.VCF(name)
        except Exception as error:  # cyvcf2 raises plain Exception
            raise ValueError(f"{name} is not a readable VCF or BCF file: {error}") from error
        try:
            samples = pd.DataFrame({"iid": reader.samples}).reindex(columns=PEDIGREE, fill_value="")
            sites = partial(_sites, name, reader, dosages)
            return Conversion(dosages, cache, verbose).run([Path(name)], sites, samples)
        finally:
            reader.close()

    return read_each(path, "", read)


def _sites(name: str, reader: Any, dosages: bool) -> Iterator[Site | None]:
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
        fields = [field for field in ("DS", "GP") if field in record.FORMAT]
        if "GT" in record.FORMAT:
            counts, haploid = _calls(record, name, where)
        elif dosages and fields:
            counts, haploid = np.full(len(reader.samples), -1), np.zeros(len(reader.samples), bool)
        else:
            remedy = " To read its dosages, give --dosages." * bool(fields)
            raise ValueError(f"{name} has no GT field at {where}.{remedy}")
        for field in fields[::-1] * dosages:
            expected = _dosages(record, field, haploid, f"{name}: {field} at {where}")
            counts = np.where(np.isnan(expected), counts, expected)
        variant = (record.CHROM, record.ID or ".", record.POS, (record.ALT or ["."])[0], record.REF)
        yield Site(variant, counts, bool(fields))


def _calls(record: Any, name: str, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's count, or -1; and whether it is haploid."""
    alleles = record.genotype.array()[:, :-1]  # -1 is missing; -2 pads a haploid call
    if alleles.shape[1] > 2:
        raise ValueError(f"{name} has polyploid calls at {where}; at most diploid can be read.")
    if alleles.max() > 1:
        raise ValueError(f"{name}: a call at {where} names an allele that the site lacks.")
    first, single = alleles[:, 0], (alleles[:, -1] == -2) | (alleles.shape[1] == 1)
    second = np.where(single, first, alleles[:, -1])
    return np.where((first < 0) | (second < 0), -1, first + second), single & (first >= 0)


def _dosages(record: Any, field: str, haploid: np.ndarray, place: str) -> np.ndarray:
    """From 0 to 2, and NaN where the field is missing."""
    values = record.format(field)
    if values is None or values.dtype.kind not in "fi":
        raise ValueError(f"{place} is not numbers. The header must declare it with Type=Float.")
    with np.errstate(invalid="ignore"):  # htslib marks missing values with signalling NaNs
        values = np.where(values < -(2**30), np.nan, values.astype(np.float64))
    if (values < -_ROUNDED).any():
        raise ValueError(f"{place} is negative.")
    if field == "DS":
        copies = np.maximum(values[:, 0], 0)
        # Most tools give a haploid sample at most 1, and some give it up to 2.
        doubled = haploid & ~(copies[haploid] > 1 + _ROUNDED).any()
        return np.where(doubled, 2 * np.minimum(copies, 1), copies)
    if (values > 1 + _ROUNDED).any() or values.shape[1] > 3:
        raise ValueError(f"{place} must hold up to three probabilities, not Phred-scaled values.")
    values = np.pad(values, ((0, 0), (0, 3 - values.shape[1])), constant_values=np.nan)
    copies = np.where(np.isnan(values[:, 2]), 2 * values[:, 1], values[:, 1] + 2 * values[:, 2])
    total = np.nansum(values, axis=1)
    return copies / np.where(total > 0, total, np.nan)
