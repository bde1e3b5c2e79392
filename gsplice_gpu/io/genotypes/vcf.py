"""VCF and BCF files."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...designs.genotypes import Genotypes
from ..tables.text import require_file
from .conversion import Site, convert, import_reader
from .plink import PEDIGREE, Paths, read_each


def read_vcf(path: Paths, *, verbose: bool = False) -> Genotypes:
    """Read the GT calls of a VCF or BCF file. Needs the `formats` extra.

    A haploid call counts as homozygous, and a half-missing call as missing.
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
            return convert(name, _vcf_sites(name, reader), samples, verbose)
        finally:
            reader.close()

    return read_each(path, "", read)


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
        counts = np.where((first < 0) | (second < 0), -1, first + second)
        yield Site(variant, counts, "DS" in record.FORMAT or "GP" in record.FORMAT)
