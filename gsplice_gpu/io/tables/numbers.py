"""Cells as numbers or as categories, with their missing values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .levels import with_one_spelling

#: Among the codes for a missing value, this says that no other number is one.
NO_CODES = "none"
_MISSING = frozenset(["", ".", "na", "n/a", "#n/a", "#na", "nan", "-nan", "null", "<na>"])
_USUAL_GAPS = [*_MISSING, *map(str.upper, _MISSING)]
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_AMOUNT = re.compile(r"[-+$€£]?[\d.,' \xa0\u202f]+[%€]?")


class NotANumberError(ValueError):
    """A cell that must be a number is not."""


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def has_decimal_commas(cells: Sequence[str], separator: str) -> bool:
    commas = list(filter(_COMMA_NUMBER.fullmatch, cells))
    return bool(commas) and (separator == ";" or not all(map(_THOUSANDS.fullmatch, commas)))


class Numbers:
    """Reads the cells of the file `path` as numbers."""

    def __init__(self, path: Path) -> None:
        self.path, self._decimal_comma, self._underscores = path, False, True

    def number(self, cell: str) -> float | None:
        """The cell's value, NaN if it is missing, or None if it is text."""
        if is_missing(cell):
            return np.nan
        if "_" in cell or (
            self._decimal_comma and _THOUSANDS.fullmatch(cell.replace(".", ",")) and "." in cell
        ):
            return None
        try:
            return float(
                (cell.replace(",", ".") if self._decimal_comma else cell).replace("−", "-")
            )
        except ValueError:
            return None

    def among(self, cells: np.ndarray, codes: Sequence[str]) -> np.ndarray:
        """Which cells are one of `codes`: as a number, or as text in any letter case."""
        plain, codes = Numbers(self.path), [code for code in codes if code != NO_CODES]
        words, values = set(map(str.casefold, codes)), set(map(plain.number, codes)) - {None}
        found = [c for c in set(cells) if str(c).casefold() in words or self.number(c) in values]
        return pd.Index(cells, dtype=object).isin(found)

    def plain_numbers(self, cells: np.ndarray) -> np.ndarray | None:
        """Many cells' values at once; None if any needs a closer look."""
        cells = cells.astype("T", copy=False) if cells.dtype == object else cells
        marks = "_" * self._underscores + ",." * self._decimal_comma  # which NumPy would misread
        if any((np.strings.find(cells, mark) >= 0).any() for mark in marks):
            return None
        with suppress(ValueError):
            return cells.astype(np.float64)
        with suppress(ValueError):
            short = cells[suspects := np.strings.str_len(cells) <= max(map(len, _MISSING))]
            suspects[suspects] = pd.Index(short.astype(object)).isin(_USUAL_GAPS)
            return np.where(suspects, "nan", cells).astype(np.float64)
        return None

    def one_number(self, line: int, name: str, cell: str) -> float:
        """The value of a cell that must be a number or missing."""
        if (value := self.number(cell)) is None:
            raise self._not_a_number(line, name, cell)
        return value

    def numbers(self, line: int, cells: Sequence[str], names: Sequence[str]) -> np.ndarray:
        """The values of a row whose cells must all be numbers or missing."""
        if (plain := self.plain_numbers(np.array(cells, object))) is not None:
            return plain
        return np.array(list(map(partial(self.one_number, line), names, cells)))

    def column(
        self, name: str, cells: np.ndarray, lines: Sequence[int] | np.ndarray, gap: float = np.nan
    ) -> pd.Series:
        """Cells as floats or as text, with NaN where they are missing or equal to `gap`."""
        if (plain := self.plain_numbers(cells)) is not None and not np.isinf(plain).any():
            return pd.Series(np.where(plain == gap, np.nan, plain), name=name)
        values = [self.number(cell) for cell in cells]
        present = [not is_missing(c) and v != gap for c, v in zip(cells, values, strict=True)]
        text = [place for place, value in enumerate(values) if value is None or np.isinf(value)]
        if not text:
            return pd.Series(values, dtype=float, name=name).where(present)
        # A few words among many numbers are a typing error, and so are numbers with units.
        if sum(present) > 2 * len(text) or all(_AMOUNT.fullmatch(cells[i]) for i in text):
            raise self._not_a_number(lines[text[0]], name, cells[text[0]])
        return with_one_spelling(pd.Series(cells, dtype=object, name=name).where(present))

    def categories(self, name: str, cells: np.ndarray, gap: float = np.nan) -> pd.Series:
        """Cells as text, even if they are numbers. 2.0 is the level 2."""
        levels = {
            cell: np.nan
            if is_missing(cell) or self.number(cell) == gap
            else re.sub(r"^(-?\d+)[.,]0+$", r"\1", cell)
            for cell in set(cells)
        }
        return with_one_spelling(pd.Series([levels[c] for c in cells], dtype=object, name=name))

    def _not_a_number(self, line: int, column: str, cell: str) -> ValueError:
        return NotANumberError(
            f"{self.path}, line {line}, column {column!r}: {cell!r} is not a number. Write numbers "
            "with no units or thousands separators, and NA for a missing value."
        )
