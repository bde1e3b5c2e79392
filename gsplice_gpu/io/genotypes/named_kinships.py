"""Kinships in text that names its samples: a table from R or pandas, or a list of pairs."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..tables.layout import Row, Table
from ..tables.roles import counts_rows, first_rows, heading_key

log = logging.getLogger(__name__)

_SAMPLE = r"(i?id|sample( id)?|ind(iv(idual)?)?|subject|animal|var) ?(?P<which>[12ab]|i|j)"
#: By heading, in order of preference: the factor that makes a column a relationship.
_MEASURES = {
    r"kinship( coef(ficient)?)?": 2.0,
    r"kin|phi|coancestry|relatedness phi": 2.0,
    r"pi hat|prop ?ibd|relatedness( ajk)?|relationship|rel|grm|r|a": 1.0,
}
#: KING's lower limit for duplicates. A larger value is either a twin's or a sibling's relationship.
_ABOVE_SIBLINGS = 0.354


def frame_of_ids(rows: list[list[str]]) -> pd.DataFrame:
    """FID and IID, or IID alone."""
    columns = ["fid", "iid"][-len(rows[0]) :]
    return pd.DataFrame(rows, columns=columns).reindex(columns=["fid", "iid"], fill_value="")


def unrecognised(path: Path, table: Table) -> ValueError:
    return ValueError(
        f"{path}: the layout of this kinship is not recognised. --grm reads the files of GCTA, "
        "plink2, KING, SAIGE and GEMMA, a square table with or without sample names, and a list "
        "of pairs headed ID1, ID2 and kinship or relatedness. The file begins:\n"
        + first_rows(row.cells for row in table.ragged_rows())
    )


def _rows(table: Table) -> Iterator[Row]:
    """Without the empty cells that a separator at the end of each line leaves."""
    for line, cells in table.ragged_rows():
        yield Row(line, cells if any(cells[table.width :]) else cells[: table.width])


class NamedTable:
    """A square matrix with names over its columns, before its rows, or both.

    Attributes
    ----------
    ids : the samples, in the order of the rows.
    counted : whether the names are only the row numbers that R or pandas wrote.
    """

    def __init__(self, table: Table, header: list[str], labels: list[list[str]], n: int) -> None:
        self._table, self._headed, self._n = table, bool(header), n
        across, down = header[-n:], [row[-1] for row in labels if row]
        self.ids = frame_of_ids(labels if down else [[name] for name in across])
        unnamed = [f"V{k + 1}" for k in range(n)]
        self.counted = counts_rows(down or across) or (not down and across == unnamed)
        if down and counts_rows(down) and across and across != unnamed and not counts_rows(across):
            self.ids, self.counted, down = frame_of_ids([[name] for name in across]), False, []
        self._order = np.arange(n)
        if down and set(across) == set(down) and len(set(down)) == n:
            self._order = pd.Index(across).get_indexer(down)

    @staticmethod
    def of(table: Table) -> NamedTable | None:
        starts, widths = list[list[str]](), set[int]()
        for _, cells in _rows(table):
            widths |= {len(cells)} if starts else set()
            starts.append(cells[:2] if starts else cells)
        if len(widths) != 1:
            return None
        first, width, count = starts[0], widths.pop(), len(starts)
        numbers = [table.number(cell) is not None and cell != "" for cell in first]
        # A header shows by its words, its length or its corner; else by there being a row too many.
        headed = not all(numbers[2:]) or len(first) != width or not first[0] or width < count
        headed |= width == count and not numbers[0]
        n = count - headed
        if not 0 <= width - n <= 2 or not 2 <= n <= len(first) or (width == n and not headed):
            return None
        if table.number(cells[-1]) is None:
            return None
        labels = [row[: width - n] for row in starts[headed:]]
        return NamedTable(table, first if headed else [], labels, n)

    def rows(self) -> Iterator[np.ndarray]:
        names = self.ids["iid"].tolist()
        for line, cells in islice(_rows(self._table), self._headed, None):
            yield self._table.numbers(line, cells[-self._n :], names)[self._order]


class Pairs(NamedTuple):
    """`closed` tells whether a sample that the list lacks was not compared, or is unrelated."""

    ids: pd.DataFrame
    matrix: Any
    closed: bool


def read_pairs(table: Table) -> Pairs | None:
    """None if it is no list of pairs. Samples that are not paired with themselves get 1."""
    if not 3 <= table.width <= 30:
        return None
    rows = list(_rows(table))
    headed = any(table.number(cell) is None for cell in rows[0].cells[-1:])
    keys = list(map(heading_key, rows[0].cells)) if headed else [""] * table.width
    rows = rows[headed:]
    if not rows or not (found := _columns(keys, rows)):
        return None
    if short := [row for row in rows if len(row.cells) < len(keys)]:
        raise ValueError(f"{table.path}, line {short[0].line}: the row is incomplete.")
    one, other, at, factor = found
    values = np.array([table.numbers(line, [c[at]], [keys[at]])[0] for line, c in rows])
    if not np.isfinite(values).all():
        line = rows[np.isfinite(values).argmin()].line
        raise ValueError(f"{table.path}, line {line}: the pair has no value. Remove it.")
    numbers: dict[tuple[str, ...], int] = {}
    first, second = (
        np.array([numbers.setdefault(tuple(c[k] for k in own), len(numbers)) for _, c in rows])
        for own in (one, other)
    )
    n, selves = len(numbers), first == second
    if len(np.unique(first * n + second)) < len(values):
        raise ValueError(f"{table.path} lists some pair of samples twice.")
    if selves.any():
        factor = 2.0 if values[selves].mean() < 0.75 else 1.0
    factor = factor or _factor_by_size(table, values)
    matrix = mirrored(sparse.csr_array((factor * values, (first, second)), shape=(n, n)))
    matrix = (matrix + sparse.diags_array(1.0 * (matrix.diagonal() == 0))).tocsr()
    closed = selves.sum() == n or (n > 10 and len(values) >= n * (n - 1) // 2)
    return Pairs(frame_of_ids(list(map(list, numbers))), matrix, closed)


def mirrored(matrix: Any) -> Any:
    """A pair is usually listed once. One that is listed both ways must agree with itself."""
    return (matrix + matrix.T - matrix.T.multiply(matrix != 0)).tocsr()


def _columns(keys: list[str], rows: list[Row]) -> tuple[list[int], list[int], int, float] | None:
    """Those of each sample's IDs and of the value; and its factor, or 0 if no heading tells."""
    samples = [at for at, key in enumerate(keys) if re.fullmatch(_SAMPLE, key)]
    families = [at for at, key in enumerate(keys) if re.fullmatch(r"fid ?[12]?", key)]
    named = [
        (at, factor)
        for pattern, factor in _MEASURES.items()
        for at, key in enumerate(keys)
        if re.fullmatch(pattern, key)
    ]
    if len(samples) == 2 and (named or len(keys) == 3 + len(families)):
        one, other = [*families[:1], samples[0]], [*families[-1:], samples[1]]
        return one, other, *(named or [(len(keys) - 1, 0.0)])[0]
    whole = all(not re.fullmatch(r"[-+]?\d*\.\d+", cell) for _, c in rows for cell in c[:-1])
    if whole and len(keys) in (3, 5) and not families:
        half = len(keys) // 2
        factor = dict(named).get(2 * half, 0.0)
        return list(range(half)), list(range(half, 2 * half)), 2 * half, factor
    return None


def _factor_by_size(table: Table, values: np.ndarray) -> float:
    remedy = "Head the last column 'kinship' if siblings have 0.25, or 'relatedness' if 0.5."
    if values.max() <= _ABOVE_SIBLINGS:
        raise ValueError(
            f"{table.path} is a list of pairs, but nothing tells the scale of its values. {remedy}"
        )
    log.warning("%s: the values are taken as relationships, by their size. %s", table.path, remedy)
    return 1.0
