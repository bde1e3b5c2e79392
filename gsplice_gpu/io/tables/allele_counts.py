"""A matrix's columns as allele counts: their codes for a missing call, and their scale."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...data.slips import NO_CALL, glance, no_call_code
from .matrix import Matrix
from .numbers import NO_CODES, Numbers

log = logging.getLogger(__name__)

_CENTRED_FROM = 0.15  # the share of −1 past which it is no code for a missing call


def as_counts(
    matrix: Matrix, columns: np.ndarray, path: Path, missing: Sequence[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from some of `columns` to their values, from 0 to 2 and NaN where missing.

    `missing` is the value of --missing-values.
    """
    named = [code for code in map(Numbers(path).number, missing) if code is not None]
    seen = glance(matrix.values, columns)
    below, above = seen[(seen >= -1) & (seen < -0.01)], seen[(seen > 1.01) & (seen <= 2)]
    centred = -1 not in named and len(below) > 0 and not len(above)
    doubtful = (below == -1).all() and len(below) < _CENTRED_FROM * seen.size
    if centred and doubtful and NO_CODES not in missing:
        raise ValueError(
            f"{path} has -1, 0 and 1. If -1 is a missing call, give --missing-values=-1. If it is "
            "a homozygote, give --missing-values none."
        )
    if centred:
        log.info("%s is coded -1, 0 and 1, so 1 is added to each value.", path)
    codes = [*named, *(code for code in NO_CALL if not (centred and code == -1))]

    def counts(some: np.ndarray) -> np.ndarray:
        values = matrix.values[:, some].astype(np.float64)
        values[np.isin(values, codes)] = np.nan
        values += centred
        if len(faults := np.argwhere(np.abs(values - 1) > 1.01)):
            row, column = faults[0][0], some[faults[0][1]]
            raise ValueError(
                f"{path}, {matrix.locate(row, column)}: {matrix.values[row, column]:g} is not a "
                "diploid's allele count. If it marks a missing call, give it to --missing-values."
            )
        return np.clip(values, 0, 2)

    return counts


def with_missing_calls(matrix: Matrix, path: Path, missing: Sequence[str]) -> Matrix:
    """A matrix that has no map. If it is one of allele counts, their code for no call is NaN."""
    seen = glance(matrix.values)
    plain = np.isin(seen, (0, 1, 2, *NO_CALL)) | np.isnan(seen)
    counts = seen[:, plain.all(axis=0)]  # the others may be traits and covariates
    if NO_CODES in missing or counts.size < 0.8 * seen.size or not (counts == 2).any():
        return matrix
    if (code := no_call_code(counts)) is None:
        return replace(matrix, has_counts=True) if np.isnan(counts).any() else matrix
    log.info("%s holds allele counts, so %g is read as a missing call.", path, code)
    values = matrix.values.astype(np.float64)
    columns = (np.isin(values, (0, 1, 2, code)) | np.isnan(values)).all(axis=0)
    values[(values == code) & columns] = np.nan
    return replace(matrix, values=values, has_counts=True)
