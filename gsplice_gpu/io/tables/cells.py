"""A table's cells, kept as the bytes of its text. Only the columns that are used become objects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_MOST_DIGITS = 15  # which a float64 holds exactly, so that one division rounds as `float` does
_END, _PLUS, _MINUS, _POINT, _ZERO = b"\n+-.0"


@dataclass(frozen=True)
class Cells:
    """Each cell is ``data[start:end]``, in UTF-8. A byte that is in no cell follows each."""

    data: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @staticmethod
    def of(rows: Sequence[Sequence[str]] | np.ndarray) -> Cells:
        """From rows of equal width. No cell may hold a line end."""
        flat = [cell for row in rows for cell in row]
        data = np.frombuffer("\n".join([*flat, ""]).encode(errors="surrogatepass"), np.uint8)
        ends = np.flatnonzero(data == _END)
        starts, shape = np.append(0, ends + 1)[:-1], (len(rows), len(flat) // max(len(rows), 1))
        return Cells(data, starts.reshape(shape), ends.reshape(shape))

    @staticmethod
    def split(text: str, separator: str, count: int) -> Cells | None:
        """Lines of ASCII, each with its line end. None unless all have `count` untrimmed cells.

        A space stands for any run of blanks.
        """
        data = np.frombuffer(text.encode(), np.uint8)
        if separator == " ":
            edges = np.flatnonzero(np.diff(data > ord(" "), prepend=False))
            starts, ends = edges[0::2], edges[1::2]
        else:
            ends = np.flatnonzero((data == ord(separator)) | (data == _END))
            starts = np.append(0, ends[:-1] + 1)
        line_ends = np.flatnonzero(data == _END)
        if len(ends) != count * len(line_ends):
            return None
        starts, ends = starts.reshape(-1, count), ends.reshape(-1, count)
        within = (ends[:, -1] <= line_ends).all() and (starts[1:, 0] > line_ends[:-1]).all()
        return Cells(data, starts, ends) if within else None

    @staticmethod
    def stacked(parts: Sequence[Cells]) -> Cells:
        shifts = np.cumsum([0, *(len(part.data) for part in parts[:-1])])
        placed = [(p.data, p.starts + k, p.ends + k) for p, k in zip(parts, shifts, strict=True)]
        return Cells(*map(np.concatenate, zip(*placed, strict=True)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.starts.shape

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, key: Any) -> Cells:
        return Cells(self.data, self.starts[key], self.ends[key])

    def text(self) -> np.ndarray:
        """As an array of objects."""
        starts, lengths = self.starts.ravel(), (self.ends - self.starts).ravel() + 1
        stops = np.cumsum(lengths)
        joined = self.data[np.arange(lengths.sum()) + np.repeat(starts - stops + lengths, lengths)]
        joined[stops - 1] = _END
        cells = joined.tobytes().decode(errors="surrogatepass").split("\n")
        return np.fromiter(cells, object, len(starts)).reshape(self.shape)

    def decimals(self) -> np.ndarray:
        """The values of the cells like 12 and -0.345, and NaN for all others."""
        at, ends = self.starts.flatten(), self.ends.flatten()
        sign = self.data[at]
        at += (sign == _MINUS) | (sign == _PLUS)
        lengths = np.minimum(ends - at, _MOST_DIGITS + 1).astype(np.uint8)
        whole, (digits, points, places) = np.zeros(len(at)), np.zeros((3, len(at)), np.uint8)
        for _ in range(lengths[lengths <= _MOST_DIGITS].max(initial=0)):
            byte = self.data.take(np.minimum(at, ends))
            value = byte - np.uint8(_ZERO)
            is_digit = value < 10
            whole *= 1 + np.uint8(9) * is_digit
            whole += value * is_digit
            digits += is_digit
            places += is_digit & (points > 0)
            points += byte == _POINT
            at += 1
        whole /= (10 ** np.arange(_MOST_DIGITS + 1)).astype(float)[places]
        whole[(digits == 0) | (points > 1) | (digits + points != lengths)] = np.nan
        return np.where(sign == _MINUS, -whole, whole).reshape(self.shape)
