"""Phenotype and covariate tables, and matching their rows to the samples of X."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from .layout import Numbers, Table, find_column
from .text import examples

log = logging.getLogger(__name__)

_PLINK_MISSING = -9
_ID_HEADING = re.compile(r"|iid|e?id|(sample|subject|individual|participant)s?[ _.]?(id|name)?")
_PEDIGREE = ("sid", "pat", "mat")


def heading_key(cell: str) -> str:
    return cell.lstrip("#").strip().lower()


def id_columns(header: list[str]) -> tuple[int | None, int | None]:
    """Which columns of a header hold the FID and the IID."""
    keys = [heading_key(cell) for cell in header]
    fid = keys.index("fid") if "fid" in keys else None
    if "iid" in keys:
        return fid, keys.index("iid")
    named = [place for place, key in enumerate(keys) if key and _ID_HEADING.fullmatch(key)]
    return fid, named[0] if named else 0 if keys[0] == "" else None


@dataclass(frozen=True)
class SampleTable:
    """Text columns by sample.

    Attributes
    ----------
    ids : fid and iid; "" where the file has none.
    cells : the other columns.
    lines : each row's line in the file.
    named : whether the file gave the columns their names.
    """

    source: Numbers
    ids: pd.DataFrame
    cells: pd.DataFrame
    lines: np.ndarray
    named: bool

    def column(self, name: str) -> pd.Series:
        """A column as floats or text, with NaN where missing; -9 is missing, as in PLINK."""
        name = find_column(name, list(self.cells.columns), self.source.path)
        return self.source.column(
            name, self.cells[name].to_numpy(object), self.lines, _PLINK_MISSING
        )

    def rows_for(self, samples: pd.DataFrame) -> np.ndarray:
        """This table's row for each of `samples`, or -1."""
        path = self.source.path
        if not (samples["iid"] != "").any() or not (self.ids["iid"] != "").any():
            if len(samples) != len(self.ids):
                raise ValueError(
                    f"{path} has {len(self.ids)} rows and the data {len(samples)}. Without sample "
                    "IDs on both sides, the rows must match one to one."
                )
            log.warning("%s is matched by row order, as sample IDs are not on both sides.", path)
            return np.arange(len(samples))
        both = (samples["fid"] != "").any() and (self.ids["fid"] != "").any()
        on = ["fid", "iid"] if both else ["iid"]
        theirs, ours = (_keys(frame[on]) for frame in (self.ids, samples))
        sides = f"{path} has {_show(theirs)}; the data have {_show(ours)}."
        for keys, where in ((theirs, path), (ours, "the data")):
            if keys.has_duplicates:
                repeated = _show(keys[keys.duplicated()])
                remedy = "Remove the repeats" + ("." if both else ", or give FID and IID in both.")
                raise ValueError(f"Duplicated sample ID in {where}: {repeated}. {remedy} {sides}")
        rows = theirs.get_indexer(ours)
        matched, joined = int((rows >= 0).sum()), " and ".join(map(str.upper, on))
        if not matched:
            raise ValueError(f"No sample IDs in common, joining on {joined}: {sides}")
        log.info(
            "%s: %d samples matched on %s; %d of the data are absent from it, and %d of its rows "
            "are not in the data.",
            *(path, matched, joined, len(ours) - matched, len(theirs) - matched),
        )
        return rows


def _keys(ids: pd.DataFrame) -> pd.Index:
    """Each row's IDs, joined by a line end, which no ID can hold."""
    columns = (ids[name].tolist() for name in ids)
    return pd.Index(list(map("\n".join, zip(*columns, strict=True))), dtype=object)


def _show(keys: pd.Index) -> str:
    return examples(key.replace("\n", " ") for key in keys[:4])


def read_sample_table(path: Path, stem: str, *, needs_ids: bool = True) -> SampleTable:
    """Read a table with PLINK's conventions. Unnamed columns become `stem`1, `stem`2 …"""
    table = Table(path, any_blank=True)
    if not (blocks := list(table.blocks())):
        raise ValueError(f"{path} has no rows.")
    lines, rows = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    top = next((i for i, row in enumerate(rows[:10]) if "iid" in map(heading_key, row)), 0)
    first, second = rows[top].tolist(), rows[min(top + 1, len(rows) - 1)].tolist()
    fid, iid = id_columns(first)
    words = [table.number(cell) is None for cell in first]
    named = iid is not None or (words[-1] and all(words) and table.number(second[-1]) is not None)
    if iid is None and (needs_ids or (table.width > 1 and table.number(second[0]) is None)):
        two = table.width > 2 and (not named or table.number(second[1]) is None or fid == 0)
        fid, iid = (0, 1) if two else (None, 0)
    lines, cells = lines[top + named :], pd.DataFrame(rows[top + named :], dtype=object)
    ids = pd.DataFrame(
        {name: "" if at is None else cells[at] for name, at in (("fid", fid), ("iid", iid))},
        index=cells.index,
    )
    others = [
        at
        for at in range(table.width)
        if at not in (fid, iid) and not (named and heading_key(first[at]) in ("", *_PEDIGREE))
    ]
    if not others or cells.empty:
        raise ValueError(f"{path} needs sample IDs, then at least one column and row of values.")
    names = [first[at] if named else f"{stem}{k}" for k, at in enumerate(others, 1)]
    return SampleTable(table, ids, cells[others].set_axis(names, axis=1), lines, named)
