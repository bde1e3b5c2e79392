"""Match a file's sample IDs to the data's, also where a spreadsheet or R has rewritten them."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.wording import Log
from .text import examples

log = Log(__name__)

_WHOLE = re.compile(r"x?(\d{1,30})([.,]0+)?")
_EXPONENT = re.compile(r"\d([.,]\d+)?e\+\d\d")
#: What a spreadsheet makes of a long number, or of an ID such as 1-2. The ID is then lost.
_LOST = re.compile(
    rf"{_EXPONENT.pattern}|\d{{4}}-\d\d-\d\d|\d\d?/\d\d?/\d{{4}}"
    r"|(\d\d?-)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?(2)|-\d\d)",
    re.IGNORECASE,
)


def is_named(ids: pd.Series) -> bool:
    return any(cell != "" for cell in ids)


def loose_key(name: str) -> str:
    """The same for 007, 7.0 and R's X007, and for A-1 and R's A.1. A line end joins FID and IID."""
    if "\n" in name:
        return "\n".join(map(loose_key, name.split("\n")))
    name = name.casefold()
    if whole := _WHOLE.fullmatch(name):
        return whole[1].lstrip("0")
    if _EXPONENT.fullmatch(name):
        return f"{float(name.replace(',', '.')):.0f}"
    return re.sub(r"[\W_]", ".", re.sub(r"^x(?=[\W\d_])", "", name))


def is_known(names: Iterable[str], known: Iterable[str]) -> np.ndarray:
    keys = set(map(loose_key, known))
    return np.array([bool(name) and loose_key(name) in keys for name in names], bool)


def respelled(path: Path, theirs: pd.Index, ours: pd.Index, what: str = "sample ID") -> pd.Index:
    """The file's IDs, with each that the data lack spelled as the one that it must be."""
    absent, strays = ours[~ours.isin(theirs)].unique(), theirs[~theirs.isin(ours)].unique()
    if absent.empty or strays.empty:
        return theirs
    alike, found = defaultdict[str, list[str]](list), dict[str, str]()
    for name in absent:
        alike[loose_key(name)].append(name)
    for name in filter(None, strays):
        if len(options := alike.get(loose_key(name), [])) > 1:
            raise ValueError(
                f"{path} has the {what} {_show([name])}, which could be any of the data's "
                f"{_show(options)}. Write it as the data do."
            )
        found.update(zip([name], options, strict=False))
    lost = [name for name in strays if name not in found and _looks_lost(name)]
    if lost and len(found) < len(absent) and not any(map(_looks_lost, ours)):
        raise ValueError(
            f"{path} has {what}s such as {_show(lost)}, and lacks the data's {_show(absent)}. A "
            "spreadsheet has taken them for numbers or dates: import that column as text."
        )
    if found:
        log.warning(
            f"%s: %d {what}[ is|s are] matched in another spelling, such as %s for %s.",
            *(path, len(found), *(_show([name]) for name in next(iter(found.items())))),
        )
    return pd.Index([found.get(name, name) for name in theirs], dtype=object)


def _looks_lost(key: str) -> bool:
    return bool(_LOST.fullmatch(key.rpartition("\n")[2]))


def rows_for(path: Path, ids: pd.DataFrame, samples: pd.DataFrame) -> np.ndarray:
    """The row of a file's `ids` for each of `samples`, or -1. Both have fid and iid."""
    if not (is_named(samples["iid"]) and is_named(ids["iid"])):
        if len(samples) != len(ids):
            raise ValueError(
                f"{path} has {len(ids)} rows and the data {len(samples)}. Without sample IDs on "
                "both sides, the rows must match one to one."
            )
        log.warning("%s is matched by row order, as sample IDs are not on both sides.", path)
        return np.arange(len(samples))
    on = ["fid", "iid"] if is_named(samples["fid"]) and is_named(ids["fid"]) else ["iid"]
    joined = " and ".join(map(str.upper, on))
    alike = np.array_equal(ids[on], samples[on]) and samples["iid"].is_unique
    rows = (
        np.arange(len(ids))
        if alike
        else _looked_up(path, _keys(ids[on]), _keys(samples[on]), joined)
    )
    matched = int((rows >= 0).sum())
    log.info(
        "%s: %d sample[s] matched on %s; %d of the data [is|are] absent from it, and "
        "%d of its rows [is|are] not in the data.",
        *(path, matched, joined, len(samples) - matched, len(ids) - matched),
    )
    return rows


def _looked_up(path: Path, theirs: pd.Index, ours: pd.Index, joined: str) -> np.ndarray:
    sides = f"{path} has {_show(theirs)}; the data have {_show(ours)}."
    theirs = respelled(path, theirs, ours)
    if not len(rows := np.flatnonzero(theirs.isin(ours))):
        raise ValueError(f"No sample IDs in common, joining on {joined}: {sides}")
    for keys, where in ((theirs[rows], path), (ours[ours.isin(theirs)], "the data")):
        if keys.has_duplicates:
            repeated = _show(keys[keys.duplicated()])
            remedy = "Remove the repeats" + ", or give FID and IID in both" * (joined == "IID")
            raise ValueError(f"Duplicated sample ID in {where}: {repeated}. {remedy}. {sides}")
    return np.append(rows, -1)[theirs[rows].get_indexer(ours)]


def _keys(ids: pd.DataFrame) -> pd.Index:
    """Each row's IDs, joined by a line end, which no ID can hold."""
    columns = (ids[name].tolist() for name in ids)
    return pd.Index(list(map("\n".join, zip(*columns, strict=True))), dtype=object)


def _show(keys: Iterable[str]) -> str:
    return examples(key.replace("\n", " ") for key in keys)
