"""Numeric matrices from CSV, TSV or .npy files."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .layout import Block, Row, Table, is_missing
from .samples import id_columns
from .text import examples, require_file

log = logging.getLogger(__name__)

_SUMMARY_ROWS = ("total", "totals", "sum", "mean", "average")


class Matrix(NamedTuple):
    """`values` is samples × features, with NaN where missing.

    `samples` has fid and iid ("" where the file has none), and `text` the columns of words.
    """

    values: np.ndarray
    features: pd.Index
    samples: pd.DataFrame
    text: pd.DataFrame


class _Contents(NamedTuple):
    values: np.ndarray
    across: list[str] | None  # the column names
    down: dict[str, list[str]]  # the row names, as "fid" and "iid"
    text: dict[str, pd.Series]


def read_matrix(path: Path, *, transposed: bool = False) -> Matrix:
    """Read a matrix with samples in rows or, if `transposed`, in columns.

    Features without names are called V1, V2 …
    """
    require_file(path)
    if path.suffix.lower() == ".npy":
        values, across, down, text = _Contents(_read_npy(path), None, {}, {})
    else:
        values, across, down, text = _read_text(Table(path))
    if text:
        log.warning("%s: columns of text are not features: %s", path, examples(text))
    if transposed:
        values, across, down, text = (
            values.T,
            down.get("iid"),
            {"iid": across} if across else {},
            {},
        )
    features = pd.Index(across or [f"V{j + 1}" for j in range(values.shape[1])], dtype=object)
    if features.has_duplicates:
        raise ValueError(
            f"{path} names several features {examples(features[features.duplicated()].unique())}. "
            "Give each its own name."
        )
    rows = range(len(values))
    samples = pd.DataFrame({"fid": "", "iid": "", **down}, index=rows)
    return Matrix(values, features, samples, pd.DataFrame(text, index=rows))


def _read_npy(path: Path) -> np.ndarray:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from error
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {values.dtype} of shape {values.shape}, not a real matrix.")
    return values


def _layout(table: Table) -> tuple[list[str] | None, dict[str, int], Iterator[Block]]:
    """The header if there is one, the columns that hold row names, and the rows of data."""
    blocks = table.blocks()
    opening = list(islice(blocks, 2))  # the first block is the first row
    head = [block.cells[0].tolist() for block in opening]
    if not head:
        raise ValueError(f"{table.path} has no rows.")
    first, second = head[0], head[-1]
    fid, iid = id_columns(first)
    words = [table.number(cell) is None for cell in first]
    # A lone word in the corner heads either numbers, or row names under numeric column names.
    corner = words[0] and (table.number(second[0]) is not None or _are_labels(first[1:]))
    named = iid is not None or any(words[1:]) or corner
    if named and len(head) == 1:
        raise ValueError(f"{table.path} has a header but no rows.")
    if iid is None and table.number(head[named][0]) is None:
        iid = 0
    places = {kind: at for kind, at in (("fid", fid), ("iid", iid)) if at is not None}
    return first if named else None, places, chain(opening[named:], blocks)


def _read_text(table: Table) -> _Contents:
    header, places, blocks = _layout(table)
    names = header or [f"V{j + 1 - len(places)}" for j in range(table.width)]
    first = next(blocks)
    # A column that does not begin with a number is held as text until all of it has been seen.
    held = {
        at: list[str]()
        for at, cell in enumerate(first.cells[0])
        if at in places.values() or not names[at] or is_missing(cell) or table.number(cell) is None
    }
    plain = [at for at in range(table.width) if at not in held]
    labels, lines, numbers = [names[at] for at in plain], [], []
    for block in chain([first], blocks):
        lines += block.lines.tolist()
        numbers.append(_numbers(table, Block(block.lines, block.cells[:, plain]), labels))
        for at, cells in held.items():
            cells += block.cells[:, at].tolist()
    down = {kind: held.pop(at) for kind, at in places.items()}
    if down.get("iid", [""])[-1].lower() in _SUMMARY_ROWS:
        raise ValueError(f"{table.path}, line {lines[-1]}: this is a summary row. Remove it.")
    late, text = {}, {}
    for at, cells in held.items():
        column = table.column(names[at], np.array(cells, object), lines)
        if not names[at] and column.notna().any():
            raise ValueError(f"{table.path}: column {at + 1} has values but no heading.")
        if column.dtype == object:
            text[names[at]] = column
        elif names[at]:
            late[at] = column.to_numpy()
    kept = sorted([*plain, *late])
    if not kept:
        raise ValueError(f"{table.path} has no column of numbers. Check its separator.")
    values = np.vstack(numbers)
    if late:
        values = np.insert(
            values, np.searchsorted(plain, list(late)), np.array([*late.values()]).T, 1
        )
    found = ("with" if part else "without" for part in (header, places))
    log.info(
        "%s: %d rows and %d columns, %s a header, %s row names.", table.path, *values.shape, *found
    )
    return _Contents(values, [names[at] for at in kept] if header else None, down, text)


def _numbers(table: Table, block: Block, names: list[str]) -> np.ndarray:
    if (plain := table.plain_numbers(block.cells)) is not None:
        return plain
    rows = map(Row, block.lines.tolist(), block.cells.tolist())
    return np.array([table.numbers(row, names) for row in rows])


def _are_labels(cells: list[str]) -> bool:
    return all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells) > 3
