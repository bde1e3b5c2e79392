"""PGEN and VCF/BCF as hard calls, converted once to packed rows in a temporary file.

Both count the ALT allele. Dosages are ignored, and sites with several ALT alleles are left out.
"""

from __future__ import annotations

import errno
import logging
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from ...backend.progress import progress_bar
from ...designs.genotypes import MISSING_CODE, Bed, Genotypes, bytes_per_variant, pack

log = logging.getLogger(__name__)

_CODES = np.array([3, 2, 0, MISSING_CODE], np.uint8)


class Site(NamedTuple):
    """chrom, id, pos, ALT and REF; and each sample's ALT count, negative where missing."""

    variant: tuple[str, str, int, str, str]
    counts: np.ndarray
    has_dosages: bool


def import_reader(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This format needs the package {module}: pip install {module}."
        ) from error


@contextmanager
def _scratch_file(name: str) -> Iterator[IO[bytes]]:
    try:
        with tempfile.TemporaryFile() as file:
            yield file
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"{name} cannot be converted in {tempfile.gettempdir()}: {error.strerror}. Set TMPDIR "
            "to a folder with more room.",
        ) from error


def convert(
    name: str, sites: Iterable[Site | None], samples: pd.DataFrame, verbose: bool
) -> Genotypes:
    if samples.empty:
        raise ValueError(f"{name} has no samples.")
    records, skipped, missing, dosages = [], 0, 0, False
    bar = progress_bar(verbose, f"Reading {name}", unit=" variants")
    with _scratch_file(name) as file, bar as advance:
        for site in sites:
            advance(1)
            if site is None:
                skipped += 1
            else:
                records.append(site.variant)
                missing += int(np.count_nonzero(site.counts < 0))
                dosages |= site.has_dosages
                file.write(pack(_CODES[np.maximum(site.counts, -1)][None, :]).tobytes())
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
    if dosages:
        log.warning(
            "%s has dosages, which are ignored: only its hard calls are read, and %.0f%% of those "
            "are missing.",
            *(name, 100 * missing / (len(records) * len(samples))),
        )
    variants = pd.DataFrame(records, columns=["chrom", "id", "pos", "allele1", "allele2"])
    return Genotypes([Bed(rows, len(samples), len(records))], samples, variants)
