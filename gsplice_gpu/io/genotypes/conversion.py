"""PGEN and VCF/BCF as hard calls, converted once to packed rows in a temporary file.

Both count the ALT allele. Dosages are ignored, and sites with several ALT alleles are left out.
"""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterable
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from ...designs.genotypes import MISSING_CODE, Bed, Genotypes, bytes_per_variant, pack

log = logging.getLogger(__name__)

#: chrom, id, pos, ALT and REF, then the ALT count of each sample, negative where missing.
Site = tuple[tuple[str, str, int, str, str], np.ndarray]
_CODES = np.array([3, 2, 0, MISSING_CODE], np.uint8)


def import_reader(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'This format needs {module}: pip install ".[formats]".') from error


def convert(
    name: str, sites: Iterable[Site | None], samples: pd.DataFrame, verbose: bool
) -> Genotypes:
    from tqdm import tqdm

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
