"""Delimited tables as people save them: any separator, title rows, decimal commas."""

from __future__ import annotations

import csv
import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, repeat
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from .numbers import Numbers, has_decimal_commas
from .text import line_blocks, require_file
from .workbook import is_workbook

log = logging.getLogger(__name__)

MOST_COLUMNS = 10_000_000
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _FEWEST_LINES = 100, 1 << 22, 6
_BLOCK_CHARACTERS = 1 << 20
_FILLER = ' \t\n,;|"\x1a\xa0'  # a line of nothing else has no content
_SEPARATORS = ("\t", ";", ",", "|", " ")  # in order of preference; " " is any run of blanks
_ODD_MARKS = ('"', "!", "sep=", *map(chr, [*range(9), *range(11, 32)]))
_COMMENT = re.compile(r"^[ \t]*#", re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_REMARK = re.compile(r'##|"?sep=.?"?\s*$|"?![Ss](eries|ample)_')  # the last is GEO's


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    """Rows of equal width: their lines in the file, and their cells, as NumPy's strings."""

    lines: np.ndarray
    cells: np.ndarray


def _split(line: str, separator: str) -> list[str]:
    """The line's trimmed cells."""
    line = line if line.isascii() else unicodedata.normalize("NFC", line)
    if separator == " ":
        return [a or b for a, b in _WORD.findall(line)] if '"' in line else line.split()
    if '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return list(map(str.strip, cells))


def _used_width(cells: Sequence[str]) -> int:
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 0)


def _likeliest(shapes: dict[str, tuple[float, int]], any_blank: bool) -> str:
    """A marked separator beats blanks, which titles and names hold too, unless it is rare."""
    best = max(shapes, key=lambda separator: shapes[separator][0])
    if shapes[best][0] < 0.5 or len(shapes) == 1:
        return "\t"  # a single column
    if best != " " and not any_blank:
        return best
    marked = max(_SEPARATORS[:-1], key=lambda separator: shapes[separator][0])
    (share, count), (blank_share, blank_count) = shapes[marked], shapes[" "]
    if blank_share == 1 and any_blank and marked == "\t" and blank_count > count:
        return " "
    if share < 0.5 or (marked == "," and blank_share > share and blank_count > count):
        return " "
    return marked


class Table(Numbers):
    """A file's rows, as text. The layout is worked out from its first lines.

    Parameters
    ----------
    any_blank : let tabs and spaces both separate, as in PLINK, where that gives even rows.
    separator : use this one, and not the one that gives the most even rows.

    Attributes
    ----------
    width : the number of columns, less any that are empty at the right.
    """

    def __init__(self, path: Path, *, any_blank: bool = False, separator: str = "") -> None:
        super().__init__(path)
        if not (head := self._first_lines()):
            raise ValueError(f"{path} is empty.")
        body = [line for line in head.values() if not line.startswith("#")] or [*head.values()]
        choices = ("\t",) if is_workbook(path) else _SEPARATORS
        shapes = {separator: self._shape(body, separator) for separator in choices}
        self._separator = separator or _likeliest(shapes, any_blank)
        self._count = shapes[self._separator][1]
        self._choices = [s for s in choices if any(s in line.strip() for line in body)]
        rows = {number: _split(line, self._separator) for number, line in head.items()}
        even = [cells for cells in rows.values() if len(cells) == self._count]
        self.width = max(map(_used_width, even))
        self._decimal_comma = has_decimal_commas([*chain(*even)], self._separator)
        self._header = self._uneven_header(head, rows)

    def _first_lines(self) -> dict[int, str]:
        """Those that have content, by number."""
        head, length = dict[int, str](), 0
        lines = chain.from_iterable(line_blocks(self.path, _BLOCK_CHARACTERS))
        for number, line in enumerate(lines, 1):
            if max(map(line.count, _SEPARATORS)) > MOST_COLUMNS:
                raise ValueError(
                    f"{self.path}, line {number}: there are over {MOST_COLUMNS:,} columns, the "
                    "limit."
                )
            if self._has_content(line):
                head[number], length = line, length + len(line)
            enough = length > _SAMPLE_CHARACTERS and len(head) >= _FEWEST_LINES
            if enough or len(head) == _SAMPLE_LINES:
                break
        return head

    @staticmethod
    def fitting(path: Path, fits: Callable[[Table], float], *, any_blank: bool = False) -> Table:
        """The file under the separator that `fits` the data best, on a scale up to 1.

        Names may hold commas or spaces, so the evenness of the rows does not always tell.
        """
        require_file(path)
        usual = Table(path, any_blank=any_blank)
        others = [separator for separator in usual._choices if separator != usual._separator]
        if not others or (score := fits(usual)) == 1:
            return usual
        tables = [Table(path, separator=separator) for separator in others]
        scores = list(map(fits, tables))
        return tables[int(np.argmax(scores))] if max(scores) > score else usual

    def _uneven_header(self, head: dict[int, str], rows: dict[int, list[str]]) -> Row | None:
        """A header that is a field short, as R writes it, or that has spaces over tabs."""
        before = None
        for line, cells in rows.items():
            if len(cells) == self._count and not re.match(r"#(\s|$)", cells[0]):
                break
            before = line
        if before is None or re.match(r"#(\s|$)", head[before]) or rows[before][0] == "track":
            return None
        own, words = rows[before], _split(head[before], " ")
        over_data = any(cell and self.number(cell) is not None for cell in cells)
        if self._separator == "\t" and len(words) == self._count > len(own):
            one_short = len(own) == self._count - 1 and any('"' in text for text in head.values())
            if not one_short and (over_data or {"IID", "#IID"} & set(words)):
                return Row(before, words)
        if len(own) != self._count - 1 or own[0].startswith("#"):
            return None
        if self._separator != " " and len(own) > 1:
            return Row(before, ["", *own])
        quoted = head[before].count('"') == 2 * len(own) and cells[0] and len(own) > 1
        return Row(before, ["", *own]) if quoted or (over_data and own == words) else None

    @staticmethod
    def _has_content(line: str) -> bool:
        return bool(line.strip(_FILLER)) and not _REMARK.match(line)

    @staticmethod
    def _shape(lines: list[str], separator: str) -> tuple[float, int]:
        """Share of lines with the commonest number of cells (0 if it is 1), and that number."""
        counts = Counter(len(_split(line, separator)) for line in lines)
        count = max(counts, key=lambda count: (counts[count], count))
        return counts[count] / len(lines) * (count > 1), count

    def ragged_rows(self) -> Iterator[Row]:
        return self._ragged(chain.from_iterable(line_blocks(self.path, _BLOCK_CHARACTERS)), 1)

    def _ragged(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        for number, line in enumerate(lines, first):
            if self._header and number == self._header.line:
                yield self._header
            elif self._has_content(line):
                yield Row(number, _split(line, self._separator))

    def rows(self) -> Iterator[Row]:
        """Rows of `width` cells each, from the header or the first data on."""
        return self._even(self.ragged_rows(), started=False)

    def blocks(self) -> Iterator[Block]:
        """The same rows, many at a time, and split at once where they are plain."""
        first, started, self._underscores = 1, False, False
        for lines in line_blocks(self.path, _BLOCK_CHARACTERS):
            self._underscores |= "_" in "".join(lines)
            cells = self._plain_cells(lines) if started else None
            if cells is not None:
                yield Block(first + np.arange(len(lines)), cells)
            elif rows := list(self._even(self._ragged(lines, first), started=started)):
                numbers, listed = zip(*rows, strict=True)
                yield Block(np.array(numbers), np.array(listed, StringDType()))
                started = True
            first += len(lines)

    def _plain_cells(self, lines: list[str]) -> np.ndarray | None:
        """The cells of full ASCII rows with no quote, comment or gap between them; else None."""
        text, separator = "".join(lines), self._separator.strip(" ") or None
        odd = not text.isascii() or any(mark in text for mark in _ODD_MARKS)
        if (
            odd
            or ("#" in text and _COMMENT.search(text))
            or not all(map(str.strip, lines, repeat(_FILLER)))
        ):
            return None
        try:
            cells = np.loadtxt(lines, StringDType(), None, separator, ndmin=2, max_rows=len(lines))
        except ValueError:  # uneven rows, which `_even` names
            return None
        if separator and any(blank in text for blank in " \t" if blank != separator):
            cells = np.strings.strip(cells)
        even = cells.shape[1] == self._count and not (cells[:, self.width :] != "").any()
        return cells[:, : self.width] if even else None

    def _even(self, rows: Iterable[Row], *, started: bool) -> Iterator[Row]:
        for line, cells in rows:
            used, even = _used_width(cells), len(cells) == self._count
            comment = cells[0].startswith("#") and not (
                even and not started and cells[0][1:2].strip()
            )
            if comment and (not even or cells[0] == "#" or cells[0].startswith("# ")):
                continue
            if not started and self.width > 1 and (used == 1 or not even) and self._is_title(cells):
                log.info("%s: line %d is taken for a title and skipped.", self.path, line)
                continue
            if len(cells) < self.width or used > self.width:
                raise ValueError(
                    f"{self.path}, line {line}: {len(cells)} fields where other lines have "
                    f"{self.width}. Quote cells that hold the separator; write NA for a gap."
                )
            started = True
            yield Row(line, cells[: self.width])

    def _is_title(self, cells: list[str]) -> bool:
        return self._separator == " " or _used_width(cells) <= max(1, self.width // 2)
