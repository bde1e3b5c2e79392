"""Groups of variants, with the labels that the command gives them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .data.arguments import check_count
from .data.frames import as_pandas
from .data.groups import GroupIndex
from .io.annotations import grouping

__all__ = ["regions", "windows"]

_Path = str | os.PathLike[str]


def windows(
    variants: Any, *, count: int | None = None, kb: float | None = None
) -> dict[str, np.ndarray]:
    """Windows of `count` variants, or of `kb` kilobases, by position within each chromosome.

    `variants` has chrom and pos for each column of X, as `Genotypes.variants` does. The result
    maps each window's label to its columns, and can be passed as `groups`.

    Examples
    --------
    >>> X = io.read_plink("gsplice-demo/demo")
    >>> len(grouping.windows(X.variants, count=20))
    100
    """
    if (count is None) == (kb is None):
        raise ValueError("Give one of count and kb.")
    if count is not None:
        check_count("count", count, 1)
    elif not (isinstance(kb, Real) and 0.001 <= float(kb) <= 1e9):
        raise ValueError(f"kb must be a length from 0.001 up; got {kb!r}.")
    return _mapping(grouping.windows(_positions(variants), count=count, kb=kb))


def regions(
    variants: Any, path: _Path | Sequence[_Path], *, flank_kb: float = 0, sets: _Path | None = None
) -> dict[str, np.ndarray]:
    """The variants in each gene or region of a file, or of several, widened by `flank_kb`.

    With `sets`, a .gmt file, the groups are its sets of those genes. See `windows`.

    Examples
    --------
    >>> X = io.read_plink("gsplice-demo/demo")
    >>> list(grouping.regions(X.variants, "gsplice-demo/demo.genes.txt"))[:2]
    ['GENE001', 'GENE002']
    """
    if not (isinstance(flank_kb, Real) and 0 <= float(flank_kb) <= 1e9):
        raise ValueError(f"flank_kb must be a length from 0 up; got {flank_kb!r}.")
    variants = _positions(variants)
    files = [(Path(own), ()) for own in ([path] if isinstance(path, str | os.PathLike) else path)]
    table = grouping.regions_of(files, variants)
    return _mapping(grouping.in_regions(variants, table, flank_kb, Path(sets) if sets else None))


def _positions(variants: Any) -> pd.DataFrame:
    table = as_pandas(getattr(variants, "variants", variants))
    if not isinstance(table, pd.DataFrame) or not {"chrom", "pos"} <= set(table) or table.empty:
        raise ValueError(
            "variants must have rows, and the columns chrom and pos, as X.variants does."
        )
    if table[["chrom", "pos"]].isna().any(axis=None):
        raise ValueError("variants must give every variant a chromosome and a position.")
    columns = {"chrom": table["chrom"].astype(str), "pos": table["pos"].astype(np.int64)}
    return pd.DataFrame(columns).reset_index(drop=True)


def _mapping(index: GroupIndex) -> dict[str, np.ndarray]:
    return dict(zip(index.labels, np.split(index.columns, index.starts[1:-1]), strict=True))
