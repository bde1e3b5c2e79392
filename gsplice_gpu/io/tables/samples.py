"""Phenotype and covariate tables, and matching their rows to the samples of X."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.wording import Log
from . import identifiers
from .identifiers import FID, IID
from .joining import is_known, is_named, rows_for
from .layout import Table
from .numbers import NO_CODES, Numbers
from .roles import Roles, find_column, heading_key, may_head_row_names
from .text import examples, format_suffix

log = Log(__name__)

PLINK_MISSING, PLINK_NO_CATEGORY = -9, "NONE"
_OXFORD_TYPES = {"0", "D", "C", "P", "B"}
_FIRST_ROWS, _HEAD_ROWS = 2000, 30
_SPIKE, _FEWEST_ACROSS = 5, 50


@dataclass(frozen=True)
class Samples:
    """The samples that a table is joined to.

    Attributes
    ----------
    ids : fid and iid; "" where the data have none.
    aliases : a matrix's columns of names, by heading. A table may be joined on any of them.
    counted : whether the IDs are only row numbers.
    """

    ids: pd.DataFrame
    aliases: Mapping[str, np.ndarray] = field(default_factory=dict)
    counted: bool = False

    @property
    def named(self) -> bool:
        return is_named(self.ids["iid"])


@dataclass(frozen=True)
class SampleTable:
    """Text columns by sample.

    Attributes
    ----------
    ids : fid and iid; "" where the file has none.
    names, cells : the other columns.
    lines : the cells' lines in the file, to be broadcast.
    named : whether the file gave the columns their names.
    types : where the layout tells, Oxford's letter for a column: P or B for a phenotype, C or D
        for a continuous or discrete covariate, and 0 for neither.
    alias : the heading that the IDs share with a column of the matrix.
    counted : whether the IDs are only row numbers.
    missing : further codes for a missing value.
    """

    source: Numbers
    ids: pd.DataFrame
    names: list[str]
    cells: np.ndarray
    lines: np.ndarray
    named: bool
    types: Mapping[str, str] = field(default_factory=dict)
    alias: str | None = None
    counted: bool = False
    missing: Sequence[str] = ()

    def of_type(self, letters: str) -> list[str]:
        """The names of the columns that have one of these types, or none."""
        return [name for name in self.names if self.types.get(name, letters) in letters]

    def text(self, name: str) -> np.ndarray:
        return self.cells[:, self.names.index(name)].astype(object)

    def column(
        self, name: str, *, categorical: bool = False, levels: Collection[str] = ()
    ) -> pd.Series:
        """A column as floats or text, with NaN where missing.

        As in plink2, NONE is missing, unless it is among a model's `levels`. So is -9, unless
        `missing` says otherwise.
        """
        name = find_column(name, self.names, self.source.path)
        if not (categorical or self.missing):
            values = self.source.plain_numbers(self.cells[:, self.names.index(name)])
            if values is not None and not np.isinf(values).any():
                return self._without_minus_nine(pd.Series(values, name=name))
        cells, gap = self.text(name), np.nan if NO_CODES in self.missing else PLINK_MISSING
        if self.missing:
            cells = np.where(self.source.among(cells, self.missing), "NA", cells)
        if PLINK_NO_CATEGORY not in levels and (gaps := cells == PLINK_NO_CATEGORY).any():
            log.warning(
                "%s: NONE is read as missing, as by plink2, in %d row[s] of %s.",
                *(self.source.path, gaps.sum(), name),
            )
            cells = np.where(gaps, "NA", cells)
        if categorical:
            if not np.isnan(gap) and (values := self.source.plain_numbers(cells)) is not None:
                self._without_minus_nine(pd.Series(values, name=name))  # which may refuse
            return self.source.categories(name, cells, gap)
        lines = np.broadcast_to(self.lines, self.cells.shape)[:, self.names.index(name)]
        column = self.source.column(name, cells, lines, gap)
        if column.dtype == object or np.isnan(gap) or not column.hasnans:
            return column
        return self._without_minus_nine(self.source.column(name, cells, lines))

    def _without_minus_nine(self, column: pd.Series) -> pd.Series:
        """It is a code if no other value is near it, or if it is far commoner than any that is."""
        coded = column == PLINK_MISSING
        near = column[~coded & ((column - PLINK_MISSING).abs() <= 2)]
        if coded.any() and len(near) and coded.sum() < _SPIKE * near.value_counts().max():
            raise ValueError(
                f"{self.source.path}: {column.name} has -9 among values such as {near.iloc[0]:g}. "
                "If it means missing, as in PLINK, give --missing-values=-9. If it is a real "
                "value, give --missing-values none."
            )
        return column.mask(coded)

    def join(self, samples: Samples) -> np.ndarray:
        """This table's row for each of `samples`, or -1."""
        if self.alias is not None:
            return rows_for(
                self.source.path,
                self.ids,
                pd.DataFrame({"fid": "", "iid": samples.aliases[self.alias]}),
            )
        rows = rows_for(self.source.path, self.ids, samples.ids)
        if (self.counted or samples.counted) and (rows >= 0).sum() < min(len(rows), len(self.ids)):
            raise ValueError(
                f"{self.source.path} has the IDs {examples(self.ids['iid'])} and the data "
                f"{examples(samples.ids['iid'])}. One side's are only row numbers, which would "
                "pair the wrong samples. Give both files a column of sample IDs."
            )
        return rows


def read_oxford(path: Path) -> SampleTable:
    """The .sample file of a BGEN file, which may hold nothing but IDs."""
    return read_sample_table(path, "SAMPLE", oxford=True)


def read_sample_table(
    path: Path,
    stem: str,
    samples: Samples | None = None,
    id_columns: Sequence[str] = (),
    first: int = 1,
    *,
    oxford: bool = False,
) -> SampleTable:
    """Read a table of `samples`. Unnamed columns are `stem` and a number, from `first` on.

    With `oxford` it must be a .sample file.
    """
    known = pd.Index(samples.ids["iid"].unique() if samples and samples.named else [], dtype=object)
    table = Table.fitting(path, lambda table: _share_known(table, known), any_blank=True)
    cells, lines = _samples_in_rows(table, known[:0] if id_columns else known)
    rows = cells[:_HEAD_ROWS].astype(object)
    top = next((i for i, row in enumerate(rows[:10]) if "iid" in map(heading_key, row)), 0)
    oxford_name = oxford or format_suffix(path) == ".sample"
    named = oxford or _is_header(table, rows[top:], known, id_columns)
    header, start = rows[top].tolist() if named else None, top + named
    letters = _oxford_types(header, rows[start : start + 1], oxford_name)
    if oxford and not letters:
        raise ValueError(
            f"{path} is not an Oxford .sample file: that has a header, a row of types that begins "
            "with 0, and then a row of as many fields for each sample."
        )
    start += bool(letters)
    if start == len(cells):
        raise ValueError(f"{path} needs sample IDs, then at least one column and row of values.")
    flag = f"--{stem.lower()}-id"
    roles = Roles.of(path, f"{flag} IID or {flag} FID,IID", header, cells[start:])
    if oxford and not roles.headed("iid"):
        id_columns = ["1", "2"] if roles.keys.get(1) in ("id 2", "id2") else ["1"]
    layout, alias = _settle_ids(roles, samples, id_columns)
    roles.announce("an Oxford sample file" if letters else layout)
    others = [at for at in roles.free if roles.keys.get(at) not in ("sid", "pat", "mat")]
    if not others and not oxford:
        raise ValueError(f"{path} needs sample IDs, then at least one column and row of values.")
    names = {at: header[at] if header else f"{stem}{k}" for k, at in enumerate(others, first)}
    if not header and format_suffix(path) == ".fam":
        letters = {2: "0", 3: "0", 4: "D"} | dict.fromkeys(others[3:], "P")
    letters |= dict.fromkeys(_spare_ids(roles) + roles.headed("father|mother") * bool(letters), "0")
    ids = {
        name: roles[role] if role in roles.places else ""
        for name, role in (("fid", FID), ("iid", IID))
    }
    adjacent = others and others[-1] - others[0] < len(others)  # which need no copy
    return SampleTable(
        table,
        pd.DataFrame(ids, index=range(len(cells) - start), dtype=object),
        list(names.values()),
        cells[start:, others[0] : others[-1] + 1] if adjacent else cells[start:, others],
        lines[start:] if lines.shape[1] == 1 else lines[:, others],
        named,
        {name: letters[at] for at, name in names.items() if at in letters},
        alias,
        identifiers.are_row_numbers(roles),
    )


def _samples_in_rows(table: Table, known: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """The cells and their lines, turned if the `known` IDs run across the top."""
    blocks = list(table.blocks())
    if not blocks:
        raise ValueError(f"{table.path} has no rows.")
    lines, cells = map(np.concatenate, zip(*blocks, strict=True))
    top = int(len(cells) > 1 and heading_key(cells[1, 0]) == "iid")  # under a row of FIDs
    across = set(cells[top].tolist())
    if 2 * len(across) < min(len(known), _FEWEST_ACROSS) or "IID" in cells[top, 1:3].tolist():
        return cells, lines[:, None]
    found = is_known(cells[top].tolist(), known)
    down = (is_known(set(column), known).sum() for column in cells[top + 1 :, :10].T.tolist())
    count = len(set(cells[top, found].tolist()))
    if 2 * count < min(table.width, len(known)) or len(cells) == top + 1 or count <= max(2, *down):
        return cells, lines[:, None]
    log.info("%s has its samples in columns, so it is read the other way round.", table.path)
    words = {
        at: sum(table.number(cell) is None for cell in set(cells[top + 1 :, at].tolist()))
        for at in np.flatnonzero(~found)
    }
    names = [at for at in sorted(words, key=lambda at: -words[at])[:1] if words[at]]
    cells[top, names] = "IID"
    return cells[:, [*names, *np.flatnonzero(found)]].T, lines[None, :]


def _share_known(table: Table, known: pd.Index) -> float:
    """The share of the first rows that hold one of the data's IDs."""
    if known.empty or {"IID", "#IID"} & set(next(table.ragged_rows()).cells):
        return 1.0
    rows, ids = [row.cells for row in islice(table.ragged_rows(), _FIRST_ROWS)], set(known)
    widest = max(map(len, rows))
    columns = ({row[at] for row in rows if at < len(row)} for at in range(min(widest, 100)))
    return max(len(ids & column) for column in columns) / len(rows) * (widest > 1)


def _is_header(table: Table, rows: np.ndarray, known: pd.Index, wanted: Sequence[str]) -> bool:
    first = rows[0].tolist()
    words = [at for at, cell in enumerate(first) if table.number(cell) is None]
    if any(map(identifiers.surely_heads_ids, first)) or not all(map(str.isdecimal, wanted)):
        return True
    if first[0] == "" and table.width > 1:
        return True
    if known.isin([first[at] for at in words]).any():
        return False
    below = rows[1:20].T
    over_numbers = any(None not in map(table.number, below[at]) for at in words) and len(rows) > 1
    labelled = any(identifiers.may_head_ids(c) or may_head_row_names(c) for c in first)
    labelled &= not set(first) & set(chain(*below)) and not any(map(str.isdigit, first[0][-1:]))
    return (over_numbers or labelled) and (0 in words or labelled)


def _oxford_types(header: list[str] | None, row: np.ndarray, expected: bool) -> dict[int, str]:
    """The row of types under the header of an Oxford .sample file, if this is one."""
    cells = row[0].tolist() if len(row) else [""]
    if not header or cells[0] != "0" or not _OXFORD_TYPES.issuperset(cells):
        return {}
    # Elsewhere, a row of zeros could be a sample's.
    first, lettered = heading_key(header[0]), len(set(cells)) > 1
    paired = first == "fid" and cells[1:2] == ["0"]
    sure = expected or first in ("id 1", "id1") or (lettered and (first == "id" or paired))
    return dict(enumerate(cells)) if sure else {}


def _settle_ids(
    roles: Roles, samples: Samples | None, wanted: Sequence[str]
) -> tuple[str, str | None]:
    """Returns the layout, and the heading if the IDs are those of a matrix's column."""
    if layout := identifiers.by_convention(roles, wanted):
        return layout, None
    layout = f"a table {'with' if roles.header else 'without'} a header"
    aliases = samples.aliases if samples else {}
    for alias in aliases:  # the matrix's own IDs come first
        if shared := [at for at in roles.free if roles.keys.get(at) == alias]:
            roles.settle(IID, shared)
            return layout, alias
    if samples and samples.named:
        identifiers.against_data(roles, samples.ids)
    elif not roles.header and len(roles.cells) > 2 and identifiers.begins_as_plink(roles):
        roles.places.update({FID: 0, IID: 1})
    elif len(roles.cells) > 1:
        identifiers.without_data(roles)
    return layout, None


def _spare_ids(roles: Roles) -> list[int]:
    """Further columns of IDs, which are neither phenotypes nor covariates unless asked for."""
    distinct = identifiers.labels(roles, distinct=True)
    return [at for at in identifiers.labels(roles, distinct=False) if at in distinct]
