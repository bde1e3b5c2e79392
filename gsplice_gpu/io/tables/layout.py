"""Delimited tables as people save them: any separator, title rows, decimal commas."""

from __future__ import annotations

import csv
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .text import examples, open_text

log = logging.getLogger(__name__)

_MISSING = frozenset(["", ".", "na", "n/a", "#n/a", "nan", "-nan", "null", "<na>"])
_USUAL_GAPS = [*_MISSING, *map(str.upper, _MISSING)]
_SAMPLE_LINES = 100
_BLOCK_CHARACTERS = 1 << 20
_FILLER = ' \t\n,;|"\x1a\xa0'  # a line of nothing else has no content
_SEPARATORS = ("\t", ";", ",", "|", " ")  # in order of preference; " " is any run of blanks
_COMMA_NUMBER = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_AMOUNT = re.compile(r"[-+$€£]?[\d.,' \xa0\u202f]+[%€]?")
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    """Rows of equal width: their lines in the file, and their cells as an array of objects."""

    lines: np.ndarray
    cells: np.ndarray


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def find_column(name: str, names: list[str], path: object) -> str:
    """The one column called `name`; failing that, the one so called in another letter case."""
    found = [n for n in names if n == name] or [n for n in names if n.lower() == name.lower()]
    if len(found) != 1:
        how_many = "several columns" if found else "no column"
        raise ValueError(f"{path} has {how_many} named {name!r}. It has {examples(names, 12)}.")
    return found[0]


def warn_of_lookalikes(labels: Iterable[str], what: str) -> None:
    """Labels that differ only in case or punctuation stay apart, but are probably a slip."""
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), label)
        if other != label:
            log.warning("%s: %r and %r look alike, but are kept apart.", what, other, label)
            return


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """One list of trimmed cells for each line."""
    for line in lines:
        line = line if line.isascii() else unicodedata.normalize("NFC", line)
        if separator == " ":
            yield [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
        elif '"' in line:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            yield [cell.strip() for cell in cells]
        else:
            yield [cell.strip() for cell in line.split(separator)]


def _used_width(cells: Sequence[str]) -> int:
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


class Numbers:
    """Reads the cells of the file `path` as numbers."""

    def __init__(self, path: Path) -> None:
        self.path, self._decimal_comma = path, False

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

    def plain_numbers(self, cells: np.ndarray) -> np.ndarray | None:
        """Many cells' values at once; None if any needs a closer look."""
        text = "".join(cells.flat)
        if "_" in text or (self._decimal_comma and ("," in text or "." in text)):
            return None
        with suppress(ValueError):
            return cells.astype(np.float64)
        with suppress(ValueError):
            gaps = pd.Series(cells.ravel(), dtype=object).isin(_USUAL_GAPS).to_numpy()
            return np.where(gaps.reshape(cells.shape), "nan", cells).astype(np.float64)
        return None

    def numbers(self, row: Row, names: Sequence[str]) -> np.ndarray:
        """The values of a row whose cells must all be numbers or missing."""
        if (plain := self.plain_numbers(np.array(row.cells, object))) is not None:
            return plain
        values = list(map(self.number, row.cells))
        if None in values:
            place = values.index(None)
            raise self._not_a_number(row.line, names[place], row.cells[place])
        return np.array(values)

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
        return pd.Series(cells, dtype=object, name=name).where(present)

    def _not_a_number(self, line: int, column: str, cell: str) -> ValueError:
        return ValueError(
            f"{self.path}, line {line}, column {column!r}: {cell!r} is not a number. Write numbers "
            "with no units or thousands separators, and NA for a missing value."
        )


class Table(Numbers):
    """A file's rows, as text. The layout is worked out from its first lines.

    Parameters
    ----------
    any_blank : let tabs and spaces both separate, as in PLINK, where that gives even rows.

    Attributes
    ----------
    width : the number of columns, less any that are empty at the right.
    """

    def __init__(self, path: Path, *, any_blank: bool = False) -> None:
        super().__init__(path)
        with open_text(path) as text:
            head = list(islice(filter(self._has_content, text), _SAMPLE_LINES))
        if not head:
            raise ValueError(f"{path} is empty.")
        body = [line for line in head if not line.startswith("#")] or head
        shapes = {separator: self._shape(body, separator) for separator in _SEPARATORS}
        self._separator = max(_SEPARATORS, key=lambda separator: shapes[separator][0])
        if shapes[self._separator][0] < 0.5:
            self._separator = "\t"  # a single column
        elif self._separator == " " or any_blank:
            self._separator = self._settle_blanks(shapes, any_blank)
        self._count = shapes[self._separator][1]
        rows = [cells for cells in _split(head, self._separator) if len(cells) == self._count]
        self.width = max(map(_used_width, rows))
        commas = [cell for cells in rows for cell in cells if _COMMA_NUMBER.fullmatch(cell)]
        self._decimal_comma = bool(commas) and (
            self._separator == ";" or not all(map(_THOUSANDS.fullmatch, commas))
        )

    def _settle_blanks(self, shapes: dict[str, tuple[float, int]], any_blank: bool) -> str:
        """A marked separator beats blanks, which titles and names hold too, unless it is rare."""
        marked = max(_SEPARATORS[:-1], key=lambda separator: shapes[separator][0])
        (share, count), (blank_share, blank_count) = shapes[marked], shapes[" "]
        if blank_share == 1 and any_blank and marked == "\t" and blank_count > count:
            return " "
        if share < 0.5 or (marked == "," and blank_share > share and blank_count > count):
            return " "
        return marked

    @staticmethod
    def _has_content(line: str) -> bool:
        return bool(line.strip(_FILLER)) and not re.match(r'##|"?sep=.?"?\s*$', line)

    @staticmethod
    def _shape(lines: list[str], separator: str) -> tuple[float, int]:
        """Share of lines with the commonest number of cells (0 if it is 1), and that number."""
        counts = Counter(len(cells) for cells in _split(lines, separator))
        count = max(counts, key=lambda count: (counts[count], count))
        return counts[count] / len(lines) * (count > 1), count

    def ragged_rows(self) -> Iterator[Row]:
        with open_text(self.path) as text:
            yield from self._ragged(text, 1)

    def _ragged(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        for number, line in enumerate(lines, first):
            if self._has_content(line):
                yield Row(number, next(_split([line], self._separator)))

    def rows(self) -> Iterator[Row]:
        """Rows of `width` cells each, from the header or the first data on."""
        return self._even(self.ragged_rows(), started=False)

    def blocks(self) -> Iterator[Block]:
        """The same rows: the first alone, then many at a time, split at once where plain."""
        with open_text(self.path) as text:
            first, started = 1, False
            while lines := text.readlines(_BLOCK_CHARACTERS if started else 1):
                cells = self._plain_cells(lines) if started else None
                if cells is not None:
                    yield Block(first + np.arange(len(lines)), cells)
                elif rows := list(self._even(self._ragged(lines, first), started=started)):
                    numbers, listed = zip(*rows, strict=True)
                    yield Block(np.array(numbers), np.array(listed, object))
                    started = True
                first += len(lines)

    def _plain_cells(self, lines: list[str]) -> np.ndarray | None:
        """The cells of full ASCII rows with no quote, comment or gap between them; else None."""
        text, separator = "".join(lines).removesuffix("\n"), self._separator
        odd = not text.isascii() or any(mark in text for mark in ('"', "#", "sep="))
        if odd or not all(map(str.strip, lines, repeat(_FILLER))):
            return None
        rows = list(
            map(str.split, text.split("\n"), repeat(None if separator == " " else separator))
        )
        if set(map(len, rows)) != {self._count}:
            return None
        flat: Iterable[str] = chain.from_iterable(rows)
        if separator != " " and any(
            blank in text for blank in " \t\v\f\x1c\x1d\x1e\x1f" if blank != separator
        ):
            flat = map(str.strip, flat)
        cells = np.fromiter(flat, object, len(rows) * self._count).reshape(len(rows), -1)
        return None if any(cells[:, self.width :].flat) else cells[:, : self.width]

    def _even(self, rows: Iterable[Row], *, started: bool) -> Iterator[Row]:
        for line, cells in rows:
            used, even = _used_width(cells), len(cells) == self._count
            comment = cells[0].startswith("#") and not (
                even and not started and cells[0][1:2].strip()
            )
            if comment and (not even or cells[0] == "#" or cells[0].startswith("# ")):
                continue
            if not started and len(cells) == self._count - 1 > 1 and self._separator != " ":
                cells = ["", *cells]  # R leaves the row names without a heading
            elif (
                not started and self.width > 1 and (used == 1 or not even) and self._is_title(cells)
            ):
                log.info("%s: line %d is taken for a title and skipped.", self.path, line)
                continue
            elif len(cells) < self.width or used > self.width:
                raise ValueError(
                    f"{self.path}, line {line}: {len(cells)} fields where other lines have "
                    f"{self.width}. Quote cells that hold the separator; write NA for a gap."
                )
            started = True
            yield Row(line, cells[: self.width])

    def _is_title(self, cells: list[str]) -> bool:
        return self._separator == " " or _used_width(cells) <= max(1, self.width // 2)
