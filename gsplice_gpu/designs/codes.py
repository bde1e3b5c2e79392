"""How genotypes are stored: four samples to a *cell*, whose dtype tells the coding.

A cell of hard calls is a byte of a PLINK .bed file. A cell of dosages is an int32, with a byte for
each sample. The first sample is in the lowest bits.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

#: A dosage is stored in steps of one over this, so that 0, 1 and 2 are exact.
DOSAGE_STEPS = 127


class Coding(NamedTuple):
    """`values` has the copies of allele 1 for each code, with NaN at the code `missing`."""

    cell: str
    bits: int
    missing: int
    values: np.ndarray

    def encode(self, counts: np.ndarray) -> np.ndarray:
        """The codes of hard calls or dosages, which are negative or NaN where missing."""
        if self is CALLS:
            return np.array([3, 2, 0, self.missing], np.uint8)[np.maximum(counts, -1)]
        steps = np.minimum(counts, 2) * np.float32(DOSAGE_STEPS) + np.float32(0.5)
        return np.where(counts >= 0, steps, self.missing).astype(np.uint8)

    def pack(self, codes: np.ndarray) -> np.ndarray:
        """Codes (variants, samples) as rows of cells."""
        padded = np.zeros((len(codes), codes.shape[1] + -codes.shape[1] % 4), np.uint8)
        padded[:, : codes.shape[1]] = codes
        return padded.view("<i4") if self is DOSAGES else cells_of(padded)


CALLS = Coding("uint8", 2, 1, np.array([2.0, np.nan, 1.0, 0.0]))
DOSAGES = Coding("int32", 8, 255, np.append(np.arange(255) / DOSAGE_STEPS, np.nan))


def coding_of(cells: Any) -> Coding:
    """The coding of rows of cells, or of their unpacked codes, in any namespace."""
    return DOSAGES if str(cells.dtype).endswith(DOSAGES.cell) else CALLS


def cells_per_variant(n_samples: int) -> int:
    return (n_samples + 3) // 4


def cells_of(codes: Any) -> Any:
    """The inverse of `unpack`, for rows of a whole number of cells, in any namespace."""
    bits = coding_of(codes).bits
    first, second, third, fourth = (codes[:, k::4] for k in range(4))
    return first | second << bits | third << 2 * bits | fourth << 3 * bits


def unpack(xp: Any, rows: Any, n_samples: int) -> Any:
    """The codes of rows of cells, along the last axis. They keep the cells' dtype."""
    bits = coding_of(rows).bits
    codes = xp.stack([(rows >> bits * k) & (2**bits - 1) for k in range(4)], axis=-1)
    return xp.reshape(codes, (*rows.shape[:-1], 4 * rows.shape[-1]))[..., :n_samples]


def decode(xp: Any, codes: Any, dtype: Any) -> tuple[Any, Any]:
    """The counts, with 0 where missing, and 1 where missing, for unpacked codes."""
    missing = xp.astype(codes == coding_of(codes).missing, dtype)
    if coding_of(codes) is DOSAGES:
        return xp.astype(codes, dtype) * (1 - missing) / DOSAGE_STEPS, missing
    counts = xp.astype(codes == 0, xp.uint8) * 2 + xp.astype(codes == 2, xp.uint8)
    return xp.astype(counts, dtype), missing
