"""Numeric matrices from CSV, TSV or .npy files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.wording import Log
from . import identifiers
from .identifiers import FID, IID
from .layout import Block, Table
from .numbers import is_missing
from .roles import Roles, counts_rows, find_place, heading_key, may_head_row_names
from .samples import PLINK_MISSING, Samples
from .text import examples, open_text, require_file

log = Log(__name__)

_SUMMARY_ROWS = ("total", "totals", "sum", "mean", "average")
_RAW = {"fid", "iid", "pat", "mat", "sex", "phenotype"}
_REMEDY = "--matrix-id IID or --matrix-id FID,IID"


@dataclass(frozen=True)
class Matrix:
    """`values` is samples × features, with NaN where missing.

    Attributes
    ----------
    samples : fid and iid; "" where the file has none.
    others : the columns that are no features: text, further IDs, and a .raw file's own.
    lines : the line of each row in a text file, which is a feature's if it is `transposed`.
    is_raw, has_counts : whether this is a PLINK .raw file, and whether it holds allele counts.
    """

    values: np.ndarray
    features: pd.Index
    samples: pd.DataFrame
    others: pd.DataFrame
    aliases: dict[str, np.ndarray] = field(default_factory=dict)
    counted: bool = False
    lines: np.ndarray | None = None
    transposed: bool = False
    is_raw: bool = False
    has_counts: bool = False

    @property
    def identities(self) -> Samples:
        return Samples(self.samples, self.aliases, self.counted)

    def locate(self, row: int, column: int) -> str:
        """Where a value stands in the file, for a message."""
        feature, sample = self.features[column], self.samples["iid"][row] or row + 1
        if self.lines is None:
            return f"sample {sample}, column {feature!r}"
        if self.transposed:
            return f"line {self.lines[column]}, column {sample!r}"
        return f"line {self.lines[row]}, column {feature!r}"


def read_matrix(path: Path, *, transposed: bool = False, id_columns: Sequence[str] = ()) -> Matrix:
    """Read a matrix with samples in rows or, if `transposed`, in columns.

    Features without names are called V1, V2 …
    """
    require_file(path)
    if path.suffix.lower() == ".npy":
        if id_columns:
            raise ValueError(f"{path} has no column of names for --matrix-id to choose.")
        values = _read_npy(path)
        matrix = _plain(values.T if transposed else values, [], [])
    elif transposed or _is_geo(path):
        by_row, header = _read_text(Table(path), id_columns, "feature name")
        matrix = _plain(by_row.values.T, by_row.samples["iid"].tolist(), header or [])
        matrix = replace(matrix, lines=by_row.lines, transposed=True)
    else:
        matrix, _ = _read_text(Table(path), id_columns, IID)
    if matrix.features.has_duplicates:
        repeated = examples(matrix.features[matrix.features.duplicated()].unique())
        raise ValueError(f"{path} names several features {repeated}. Give each its own name.")
    return matrix


def _is_geo(path: Path) -> bool:
    with open_text(path) as text:
        if is_geo := text.readline().lstrip('"').startswith(("!Series_", "!series_matrix")):
            log.info("%s is a GEO series matrix, which has its features in rows.", path)
    return is_geo


def _plain(values: np.ndarray, features: list[str], samples: list[str]) -> Matrix:
    rows = range(len(values))
    features = features if any(features) else [f"V{j + 1}" for j in range(values.shape[1])]
    ids = pd.DataFrame({"fid": "", "iid": samples or ""}, index=rows)
    return Matrix(values, pd.Index(features, dtype=object), ids, pd.DataFrame(index=rows))


def _read_npy(path: Path) -> np.ndarray:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npy file of numbers: {error}") from error
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise ValueError(f"{path} holds {values.dtype} of shape {values.shape}, not a real matrix.")
    return values


def _header(table: Table) -> tuple[list[str] | None, Iterator[Block]]:
    """The header if there is one, and the rows of data."""
    blocks = table.blocks()
    if (top := next(blocks, None)) is None:
        raise ValueError(f"{table.path} has no rows.")
    apart = [Block(top.lines[part], top.cells[part]) for part in (slice(1), slice(1, None))]
    blocks = chain((block for block in apart if len(block.lines)), blocks)
    opening = list(islice(blocks, 2))
    head = [block.cells[0].tolist() for block in opening]
    first, second = head[0], head[-1]
    words = [table.number(cell) is None for cell in first]
    # A lone word in the corner heads either numbers, or row names under numeric column names.
    corner = words[0] and (table.number(second[0]) is not None or _are_labels(first[1:]))
    named = first[0] == "" or identifiers.surely_heads_ids(first[0]) or any(words[1:]) or corner
    if named and len(head) == 1:
        raise ValueError(f"{table.path} has a header but no rows.")
    return first if named else None, chain(opening[named:], blocks)


def _read_text(
    table: Table, wanted: Sequence[str], row_names: str
) -> tuple[Matrix, list[str] | None]:
    """The matrix with its rows as samples, and its columns' names if the file has any."""
    header, blocks = _header(table)
    first, path = next(blocks), table.path
    if list(map(heading_key, header or ()))[1:4] == ["alleles", "chrom", "pos"]:
        raise ValueError(
            f"{path} is a HapMap table, with letters for its calls. Give it to --hapmap."
        )
    is_raw = _RAW.issubset(map(str.lower, header or ()))
    flagged = [find_place(name, header, table.width, path) for name in wanted]

    def may_be_text(at: int, cell: str) -> bool:
        heading = header[at] if header else "V"
        if may_head_row_names(heading) or identifiers.may_head_ids(heading) or at in flagged:
            return True
        pedigree = is_raw and heading_key(heading) in _RAW
        return pedigree or is_missing(cell) or table.number(cell) is None

    # Such columns are held as text until all of them has been seen.
    held = [at for at, cell in enumerate(first.cells[0].tolist()) if may_be_text(at, cell)]
    plain = np.setdiff1d(np.arange(table.width), held)
    names = header or [f"V{j + 1}" for j in range(table.width)]
    labels, parts = [names[at] for at in plain], []
    for block in chain([first], blocks):
        numbers = _numbers(table, Block(block.lines, block.cells[:, plain]), labels)
        parts.append((block.lines, numbers, block.cells[:, held].astype(object)))
    lines, values, text = (np.concatenate(part) for part in zip(*parts, strict=True))
    head = first.cells.tolist()
    roles = Roles(path, _REMEDY, header, head, dict(zip(held, text.T, strict=True)))
    if not identifiers.by_convention(roles, wanted):
        identifiers.without_data(roles)
    places = {row_names if role == IID else role: at for role, at in roles.places.items()}
    replace(roles, places=places).announce(
        "a PLINK .raw file" if is_raw else f"a matrix with{'out' * (not header)} a header"
    )
    if IID in roles.places and roles[IID][-1].lower() in _SUMMARY_ROWS:
        raise ValueError(f"{path}, line {lines[-1]}: this is a summary row. Remove it.")
    if not header:
        names = [
            f"V{j + 1 - sum(j > at for at in roles.places.values())}" for j in range(len(names))
        ]
    late, others = _sort_held(table, roles, names, lines, is_raw)
    kept = sorted([*plain.tolist(), *late])
    if not kept:
        raise ValueError(f"{path} has no column of numbers. Check its separator.")
    if late:
        values = np.insert(
            values, np.searchsorted(plain, list(late)), np.array([*late.values()]).T, 1
        )
    log.info("%s: %d row[s] and %d column[s] of numbers.", path, *values.shape)
    if len(values) > 9 and np.array_equal(values[:, 0], values[0, 0] + np.arange(len(values))):
        log.warning(
            "%s: the first column only counts the rows. If it names them, give --matrix-id %d.",
            *(path, kept[0] + 1),
        )
    across, rows = [names[at] for at in kept], range(len(values))
    ids = {
        name: roles[role] if role in roles.places else ""
        for name, role in (("fid", FID), ("iid", IID))
    }
    matrix = Matrix(
        values,
        pd.Index(across, dtype=object),
        pd.DataFrame(ids, index=rows),
        pd.DataFrame(others, index=rows),
        _aliases(roles),
        identifiers.are_row_numbers(roles),
        lines,
        is_raw=is_raw,
        has_counts=is_raw,
    )
    return matrix, across if header else None


def _sort_held(
    table: Table, roles: Roles, names: list[str], lines: np.ndarray, is_raw: bool
) -> tuple[dict[int, np.ndarray], dict[str, pd.Series]]:
    """The held columns that turn out to be features, by place, and the others, by name."""
    for at in roles.row_names:
        cells, unused = roles.cells[at], at not in roles.places.values()
        if at and unused and not names[at] and any(cells) and not counts_rows(cells):
            raise ValueError(f"{table.path}: column {at + 1} has values but no heading.")
    late, others = {}, {}
    own = roles.headed("|".join(_RAW)) if is_raw else []
    ids = identifiers.labels(roles, distinct=False)
    for at in roles.free:
        name, cells = names[at], roles.cells[at]
        if at in ids or (at in own and roles.keys[at] in ("pat", "mat")):
            others[name] = table.categories(name, cells)
        elif at in own:
            cells = np.where(cells == "0", "NA", cells) if roles.keys[at] == "sex" else cells
            others[name] = table.column(name, cells, lines, PLINK_MISSING)
        elif (column := table.column(name, cells, lines)).dtype == object:
            others[name] = column
        else:
            late[at] = column.to_numpy()
    if words := [name for name in others if name not in (names[at] for at in own)]:
        log.warning("%s: columns of text or IDs are not features: %s", table.path, examples(words))
    return late, others


def _aliases(roles: Roles) -> dict[str, np.ndarray]:
    """The headed columns that name every row differently, with the chosen IDs first."""
    chosen = [roles.places[IID]] if IID in roles.places else []
    return {
        roles.keys[at]: roles.cells[at]
        for at in [*chosen, *roles.free]
        if roles.keys.get(at)
        and at not in roles.row_names
        and (at in chosen or identifiers.could_name(roles, at))
    }


def _numbers(table: Table, block: Block, names: list[str]) -> np.ndarray:
    if (plain := table.plain_numbers(block.cells)) is not None:
        return plain
    rows = zip(block.lines.tolist(), block.cells.tolist(), strict=True)
    return np.array([table.numbers(line, cells, names) for line, cells in rows])


def _are_labels(cells: list[str]) -> bool:
    return all(cell.isdigit() for cell in cells) and len(set(cells)) == len(cells) > 3
