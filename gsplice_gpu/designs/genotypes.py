"""Hard-called genotypes, kept at two bits each."""

from __future__ import annotations

import errno
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..backend import HOST
from ..backend.memory import NotEnoughMemoryError, amount

#: Copies of allele 1 for each 2-bit code of a PLINK .bed file.
DOSAGE = np.array([2.0, np.nan, 1.0, 0.0])
MISSING_CODE = 1
BED_MAGIC = b"\x6c\x1b\x01"


def bytes_per_variant(n_samples: int) -> int:
    return (n_samples + 3) // 4


def pack(codes: np.ndarray) -> np.ndarray:
    """2-bit codes (variants, samples) as .bed rows: the first sample in the lowest bits."""
    padded = np.pad(codes.astype(np.uint8), ((0, 0), (0, -codes.shape[1] % 4)))
    return padded[:, 0::4] | padded[:, 1::4] << 2 | padded[:, 2::4] << 4 | padded[:, 3::4] << 6


def unpack(xp: Any, rows: Any, n_samples: int) -> Any:
    """The inverse of `pack`, for rows along the last axis, in any namespace."""
    codes = xp.stack([(rows >> shift) & 3 for shift in (0, 2, 4, 6)], axis=-1)
    return xp.reshape(codes, (*rows.shape[:-1], 4 * rows.shape[-1]))[..., :n_samples]


@dataclass(frozen=True)
class Bed:
    """The rows of one .bed file, and the samples in view.

    Attributes
    ----------
    source : the file's path, or the packed rows themselves. Only a path travels to a worker as a
        path; the file is mapped where it is first read.
    samples : the file's sample number for each row of the view; None for all, in order.
    """

    source: Path | np.ndarray
    n_samples: int
    n_variants: int
    samples: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rows"}

    @cached_property
    def rows(self) -> np.ndarray:
        """(n_variants, bytes per variant), read-only."""
        rows = self.source
        if isinstance(rows, Path):
            shape = (self.n_variants, bytes_per_variant(self.n_samples))
            if rows.stat().st_size != len(BED_MAGIC) + shape[0] * shape[1]:
                raise ValueError(f"{rows} has changed since it was opened. Read it again.")
            rows = _mapped(rows, shape)
        view = np.asarray(rows).view()
        view.flags.writeable = False
        return view

    def subset(self, rows: np.ndarray) -> Bed:
        samples = rows if self.samples is None else self.samples[rows]
        whole = np.array_equal(samples, np.arange(self.n_samples))
        return replace(self, samples=None if whole else samples)


def _mapped(path: Path, shape: tuple[int, int]) -> np.ndarray:
    try:
        return np.memmap(path, np.uint8, "r", len(BED_MAGIC), shape)
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
        raise NotEnoughMemoryError(
            f"Not enough memory: {path} is mapped, which takes {amount(shape[0] * shape[1])} of "
            "address space. Raise the limit set by `ulimit -v` by that much."
        ) from error


class Genotypes:
    """A samples × variants matrix of allele-1 counts that every estimator takes as X.

    ``genotypes[rows, columns]`` takes slices, indices or masks and gives another view of the same
    packed bytes. Missing calls read as the variant's mean in the training samples.

    Attributes
    ----------
    samples : DataFrame with fid, iid, father, mother, sex and phenotype, as text.
    variants : DataFrame with chrom, id, pos, allele1 (the one counted) and allele2.
    shape : (samples, variants).
    """

    ndim = 2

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

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} samples x {self.shape[1]:,} variants>"

    def __getitem__(self, key: Any) -> Genotypes:
        keys = (*key, ...)[: max(2, len(key))] if isinstance(key, tuple) else (key, ...)
        if len(keys) != 2:
            raise IndexError(f"Genotypes have 2 dimensions, but {len(keys)} were indexed.")
        rows, columns = (_positions(k, count) for k, count in zip(keys, self.shape, strict=True))
        return Genotypes(
            [bed.subset(rows) for bed in self._beds],
            self.samples.iloc[rows],
            self.variants.iloc[columns],
            self._numbers[columns],
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Genotypes are packed, so an array of them is always a copy.")
        return self.to_numpy().astype(dtype or np.float64, copy=False)

    def to_numpy(self) -> np.ndarray:
        """The counts as float64, with NaN for missing calls: 32 times the packed size."""
        HOST.require(
            18 * self.shape[0] * self.shape[1],
            f"unpacking {self.shape[1]:,} variants",
            "Subset them first. The estimators and GroupSelector take genotypes as they are.",
        )
        dense = np.empty(self.shape[::-1])
        for bed, columns, variants in pieces(self):
            codes = unpack(np, bed.rows[variants], bed.n_samples)
            dense[columns] = DOSAGE[codes if bed.samples is None else codes[:, bed.samples]]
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


def variant_names(variants: pd.DataFrame) -> list[str]:
    """Their IDs; for a variant that has none, its position."""
    return [f"{row.chrom}:{row.pos}" if row.id == "." else row.id for row in variants.itertuples()]


def missing_share(genotypes: Genotypes, calls: int = 1 << 21) -> float:
    """The share of missing calls, in about so many `calls` of evenly spaced variants."""
    n, p = genotypes.shape
    step, missing = max(p // max(calls // max(n, 1), 32), 1), []
    for bed, _, rows in pieces(genotypes):
        codes = unpack(np, bed.rows[rows[::step]], bed.n_samples)
        missing.append(
            np.mean(
                codes[:, slice(None) if bed.samples is None else bed.samples] == MISSING_CODE, 1
            )
        )
    return float(np.concatenate(missing).mean())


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
    """The variants of several matrices whose rows are the same samples in the same order."""
    beds: list[Bed] = []
    numbers = []
    for part in parts:
        numbers.append(part._numbers + sum(bed.n_variants for bed in beds))
        beds.extend(part._beds)
    variants = pd.concat([part.variants for part in parts])
    return Genotypes(beds, parts[0].samples, variants, np.concatenate(numbers))


def _positions(key: Any, count: int) -> np.ndarray:
    if not isinstance(key, slice) and key is not ...:
        key = np.atleast_1d(key) if np.size(key) else np.zeros(0, int)
    return np.arange(count)[key].ravel()
