"""Genotypes, kept packed: hard calls at two bits each, or dosages at a byte."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..backend import HOST, spans
from ..backend.memory import NotEnoughMemoryError, amount
from ..backend.placement import DeviceCopy
from .codes import CALLS, cells_per_variant, coding_of, unpack

BED_MAGIC = b"\x6c\x1b\x01"


@dataclass(frozen=True)
class Bed:
    """The rows of one .bed file or converted file, and the samples in view.

    Attributes
    ----------
    source : the file's path, or the packed rows themselves. Only a path travels to a worker as a
        path; the file is mapped where it is first read.
    samples : the file's sample number for each row of the view; None for all, in order.
    cell, margins : for a path, the cells' dtype, and the bytes before and after the rows.
    """

    source: Path | np.ndarray
    n_samples: int
    n_variants: int
    samples: np.ndarray | None = None
    cell: str = CALLS.cell
    margins: tuple[int, int] = (len(BED_MAGIC), 0)

    @property
    def row_bytes(self) -> int:
        cell = np.dtype(self.cell) if isinstance(self.source, Path) else self.source.dtype
        return cell.itemsize * cells_per_variant(self.n_samples)

    @property
    def file_bytes(self) -> int:
        return sum(self.margins) + self.n_variants * self.row_bytes

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("rows", "copy")}

    @cached_property
    def copy(self) -> DeviceCopy:
        """What a GPU still holds of these rows. Every view of the file shares it."""
        return DeviceCopy()

    @cached_property
    def rows(self) -> np.ndarray:
        """(n_variants, cells per variant), read-only."""
        rows = self.source
        if isinstance(rows, Path):
            if rows.stat().st_size != self.file_bytes:
                raise ValueError(f"{rows} has changed since it was opened. Read it again.")
            rows = _mapped(rows, self)
        view = np.asarray(rows).view()
        view.flags.writeable = False
        return view

    def codes(self, variants: np.ndarray) -> np.ndarray:
        """Those of some rows, for the samples in view."""
        if self.samples is None:
            return unpack(np, self.rows[variants], self.n_samples)
        bits, cells = coding_of(self.rows).bits, self.rows[variants].take(self.samples // 4, axis=1)
        return (cells >> (bits * (self.samples % 4)).astype(cells.dtype)) & (2**bits - 1)

    def subset(self, rows: np.ndarray) -> Bed:
        samples = rows if self.samples is None else self.samples[rows]
        whole = np.array_equal(samples, np.arange(self.n_samples))
        view = replace(self, samples=None if whole else samples)
        vars(view)["copy"] = self.copy
        if "rows" in vars(self):  # a second mapping would count twice against a job's memory
            vars(view)["rows"] = self.rows
        return view


def _mapped(path: Path, bed: Bed) -> np.ndarray:
    try:
        shape = (bed.n_variants, cells_per_variant(bed.n_samples))
        return np.memmap(path, bed.cell, "r", bed.margins[0], shape)
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
        raise NotEnoughMemoryError(
            f"Not enough memory: {path} is mapped, which takes {amount(bed.file_bytes)} of "
            "address space. Raise the limit set by `ulimit -v` by that much."
        ) from error


class Reading(NamedTuple):
    """For genotypes that took a file's dosages unasked: the way to its hard calls, and these
    genotypes' place among those."""

    hard_calls: Callable[[], Genotypes]
    rows: np.ndarray
    columns: np.ndarray


class Genotypes:
    """A samples × variants matrix of allele-1 counts or dosages that every estimator takes as X.

    The readers make it; it is not built directly.
    ``genotypes[rows, columns]`` takes slices, indices or masks and gives another view of the same
    packed bytes. Missing calls read as the variant's mean in the training samples.

    Attributes
    ----------
    samples
        DataFrame with fid, iid, father, mother, sex and phenotype, as text.
    variants
        DataFrame with chrom, id, pos, allele1 (the one counted) and allele2.
    shape
        (samples, variants).

    Examples
    --------
    >>> X = io.read_plink("gsplice-demo/demo")
    >>> X[:100, X.variants["chrom"] == "2"].to_numpy().shape
    (100, 500)
    """

    ndim = 2
    #: With the sites that fail FILTER, which a fit stored by release 596faae may need.
    _unfiltered: Genotypes | None = None
    _reading: Reading | None = None
    #: Whether hard calls were asked for by name.
    _declined = False

    def __init__(
        self,
        beds: Sequence[Bed],
        samples: pd.DataFrame,
        variants: pd.DataFrame,
        numbers: np.ndarray | None = None,
    ) -> None:
        self.samples, self.variants = (
            samples.reset_index(drop=True),
            variants.reset_index(drop=True),
        )
        self.shape = (len(samples), len(variants))
        # Variants are numbered through the files in turn.
        self._beds = tuple(beds)
        self._numbers = np.arange(len(variants)) if numbers is None else numbers

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        """The packed size of these variants' rows."""
        return sum(bed.row_bytes * len(rows) for bed, _, rows in pieces(self))

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples x {self.shape[1]:,} variants>"

    def __getitem__(self, key: Any) -> Genotypes:
        keys = (*key, ...)[: max(2, len(key))] if isinstance(key, tuple) else (key, ...)
        if len(keys) != 2:
            raise IndexError(f"Genotypes have 2 dimensions, but {len(keys)} were indexed.")
        rows, columns = (_positions(k, count) for k, count in zip(keys, self.shape, strict=True))
        view = Genotypes(
            [bed.subset(rows) for bed in self._beds],
            self.samples.iloc[rows],
            self.variants.iloc[columns],
            self._numbers[columns],
        )
        if self._unfiltered is not None and len(columns) == self.shape[1]:
            view._unfiltered = self._unfiltered[rows]
        if own := self._reading:
            view._reading = own._replace(rows=own.rows[rows], columns=own.columns[columns])
        view._declined = self._declined
        return view

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Genotypes are packed, so an array of them is always a copy.")
        return self.to_numpy().astype(dtype or np.float64, copy=False)

    def to_numpy(self) -> np.ndarray:
        """The counts as float64, with NaN for missing calls."""
        HOST.require(
            20 * self.shape[0] * self.shape[1],
            f"unpacking {self.shape[1]:,} variants",
            "Subset them first. The estimators and GroupSelector take genotypes as they are.",
        )
        dense = np.empty(self.shape[::-1])
        for bed, columns, variants in pieces(self):
            codes = bed.codes(variants)
            dense[columns] = coding_of(codes).values[codes]
        return dense.T


def pieces(genotypes: Genotypes) -> list[tuple[Bed, np.ndarray, np.ndarray]]:
    """For each file in use: the file, its columns in the view, and their rows in the file."""
    result, start, numbers = [], 0, genotypes._numbers
    for bed in genotypes._beds:
        columns = np.flatnonzero((numbers >= start) & (numbers < start + bed.n_variants))
        if len(columns):
            result.append((bed, columns, numbers[columns] - start))
        start += bed.n_variants
    return result


def has_dosages(genotypes: Genotypes) -> bool:
    return coding_of(genotypes._beds[0].rows) is not CALLS


def declines_dosages(X: Any) -> bool:
    return isinstance(X, Genotypes) and X._declined


def as_hard_calls(X: Any) -> Any:
    """X for a model that is scored from hard calls, unless dosages are asked for by name."""
    if not (isinstance(X, Genotypes) and (own := X._reading)):
        return X
    return own.hard_calls()[own.rows, own.columns]


def variant_names(variants: pd.DataFrame) -> list[str]:
    """Their IDs; for a variant that has none, its position."""
    return [f"{row.chrom}:{row.pos}" if row.id == "." else row.id for row in variants.itertuples()]


def some_calls(genotypes: Genotypes, calls: int = 1 << 20, fewest: int = 32) -> np.ndarray:
    """About so many `calls`, of evenly spaced variants, as (n, variants) with NaN where missing."""
    n, p = genotypes.shape
    step = max(p // max(calls // max(n, 1), fewest), 1)
    # Through views, so that the client of a cluster keeps no file mapped.
    found = [bed.subset(np.arange(n)).codes(rows[::step]) for bed, _, rows in pieces(genotypes)]
    return np.vstack([coding_of(own).values.astype(np.float32)[own] for own in found]).T


def without_calls(genotypes: Genotypes, rows: np.ndarray, columns: np.ndarray) -> Genotypes:
    """With no calls where the two masks meet. Those columns are copied, if they had any."""
    coding, some, packed = coding_of(genotypes._beds[0].rows), genotypes[:, columns], []
    changed, order = False, [own for _, own, _ in pieces(some)]
    for bed, _, variants in pieces(some):
        for span in spans(len(variants), (1 << 22) // len(some)):
            codes = bed.codes(variants[span])
            changed |= bool((codes[:, rows] != coding.missing).any())
            packed.append(coding.pack(np.where(rows, coding.missing, codes)))
    if not changed:
        return genotypes
    bed, view = Bed(np.vstack(packed), *some.shape), genotypes[:]
    first = sum(own.n_variants for own in view._beds)
    view._numbers[np.flatnonzero(columns)[np.concatenate(order)]] = first + np.arange(
        bed.n_variants
    )
    view._beds += (bed,)
    return view


def without_tables(genotypes: Genotypes, columns: np.ndarray) -> Genotypes:
    """Some columns, for a worker: no IDs, and of rows held in memory only those in view."""
    parts, files = [], pieces(genotypes[:, columns])
    for bed, _, rows in files:
        if not isinstance(bed.source, Path):
            bed, rows = (
                replace(bed, source=bed.rows[rows], n_variants=len(rows)),
                np.arange(len(rows)),
            )
        samples, variants = (pd.DataFrame(index=range(k)) for k in (len(genotypes), len(rows)))
        parts.append(Genotypes([bed], samples, variants, rows))
    order = np.concatenate([own for _, own, _ in files])
    return side_by_side(parts)[:, np.argsort(order)]


def side_by_side(parts: Sequence[Genotypes]) -> Genotypes:
    """The variants of several matrices whose rows are the same samples in the same order.

    They must all be hard calls, or all dosages.
    """
    beds: list[Bed] = []
    numbers = []
    for part in parts:
        numbers.append(part._numbers + sum(bed.n_variants for bed in beds))
        beds.extend(part._beds)
    variants = pd.concat([part.variants for part in parts])
    joined = Genotypes(beds, parts[0].samples, variants, np.concatenate(numbers))
    if any(part._unfiltered for part in parts):
        joined._unfiltered = side_by_side([unfiltered(part) for part in parts])
    return joined


def unfiltered(genotypes: Genotypes) -> Genotypes:
    return genotypes if genotypes._unfiltered is None else genotypes._unfiltered


def as_first_released(genotypes: Genotypes, count: int) -> Genotypes:
    """The `count` columns that release 596faae read, if it did: none for a multi-allelic site."""
    if (whole := unfiltered(genotypes)).shape[1] == count:
        return whole
    kept = ~whole.variants.duplicated(["chrom", "pos", "id", "allele2"], keep=False).to_numpy()
    return whole[:, kept] if kept.sum() == count else genotypes


def _positions(key: Any, count: int) -> np.ndarray:
    if not isinstance(key, slice) and key is not ...:
        key = np.atleast_1d(key) if np.size(key) else np.zeros(0, int)
    return np.arange(count)[key].ravel()
