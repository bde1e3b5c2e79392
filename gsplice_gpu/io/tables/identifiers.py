"""Find the columns that name a table's rows."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .joining import is_known
from .numbers import is_missing
from .roles import GENE_ID, GENE_NAME, Roles, counts_rows, heading_key

FID, IID = "family ID", "sample ID"

_PERSON = "sample|subject|individual|participant"
_OTHER = "patient|person|donor|indiv|ind|animal|mouse|specimen|plant|line|strain|accession|taxa"
_NUMBER = "id|identifier|name|no|nr|num|number|code|barcode"
_SURE = rf"(f )?e?id|({_PERSON})s? ?({_NUMBER})?|(patient|person|donor|animal) ?id"
_FEATURE = rf"{GENE_ID}|{GENE_NAME}|genes?|(probe ?(set)?|feature|transcript) ?(id)?|entrez|snp"
_LIKELY = rf"({_OTHER}) ?({_NUMBER})?|{_NUMBER}|mrn|.+ id|id .+"
_FAMILY = r"fam(ily)? ?(id)?|ped(igree)? ?id"
_ANY = re.compile(f"[fi]id|{_SURE}|{_LIKELY}|{_FEATURE}")
_FRACTION = re.compile(r"[-+]?\d*[.,]\d*[1-9]\d*(e[-+]?\d+)?", re.I)


def may_head_ids(cell: str) -> bool:
    return bool(_ANY.fullmatch(heading_key(cell)))


def surely_heads_ids(cell: str) -> bool:
    return bool(re.fullmatch(f"[fi]id|id [12]|{_SURE}", heading_key(cell)))


def _distinct(cells: np.ndarray) -> bool:
    """Nearly so: a few repeated IDs are an error to report, not a sign of some other column."""
    counts = Counter(cells)
    given = len(cells) - sum(counts.pop(cell) for cell in list(counts) if is_missing(cell))
    return len(counts) > 0.9 * given - (given > 4) and 10 * given > len(cells)


def _numeric(cells: np.ndarray) -> bool:
    return bool(pd.to_numeric(pd.Series(cells[:100]), errors="coerce").notna().mean() > 0.5)


def labels(roles: Roles, *, distinct: bool) -> list[int]:
    """The free columns with a heading such as patient_id, and no fractions under it."""
    pattern = _ANY.pattern if distinct else f"{_SURE}|{GENE_ID}|.+ id|id .+"
    return [
        at
        for at in roles.headed(pattern)
        if not any(map(_FRACTION.fullmatch, roles.cells[at][:100]))
        and (not distinct or _distinct(roles.cells[at]))
    ]


def could_name(roles: Roles, at: int) -> bool:
    cells = roles.cells[at]
    return _distinct(cells) and (not _numeric(cells) or at in labels(roles, distinct=True))


def by_convention(roles: Roles, wanted: Sequence[str]) -> str | None:
    """Settle the IDs by a flag or by PLINK's or Oxford's headings, and say which, if any."""
    if wanted:
        roles.name([FID, IID][-min(len(wanted), 2) :], wanted)
        return "a table whose ID columns were named"
    for layout, family, sample in (("PLINK's", "fid", "iid"), ("Oxford's", "id 1", "id 2")):
        if roles.headed(sample) and (sample == "iid" or roles.headed(family)):
            if roles.headed(family):
                roles.settle(FID, roles.headed(family))
            roles.settle(IID, roles.headed(sample))
            return f"a table with {layout} headings"
    if roles.headed("fid"):
        roles.settle(FID, roles.headed("fid"))
    return None


def without_data(roles: Roles) -> None:
    """Settle the IDs, if there are any, where there are no others to compare them with."""
    filled = [at for at in roles.row_names if any(roles.cells[at])]
    words = [at for at in filled if not _numeric(roles.cells[at])]
    first = [0] if 0 in roles.free and not _numeric(roles.cells[0]) else []
    first = first if first and _distinct(roles.cells[0]) else []
    named = labels(roles, distinct=True)
    for candidates in (roles.headed(_SURE), words, [*first, *named], filled[-1:]):
        if candidates:
            roles.settle(IID, sorted(set(candidates)), usual=min(candidates))
            return


def begins_as_plink(roles: Roles) -> bool:
    """Whether the first two columns are an FID and an IID, and not an ID and a value."""
    first, second = roles.cells[0], roles.cells[1]
    return np.array_equal(first, second) or (not _numeric(second) and _distinct(second))


def matches(cells: np.ndarray, known: pd.Index) -> int:
    return int(known.isin(cells).sum())


def against_data(roles: Roles, samples: pd.DataFrame) -> None:
    """Settle the IDs as the columns that hold those of `samples`."""
    known = pd.Index(samples["iid"].unique(), dtype=object)
    shared = {at: matches(cells, known) for at, cells in roles.cells.items()}
    width, enough = len(roles.cells), min(len(known), len(roles.cells[0])) / 2
    if max(shared.values()) < enough:
        for at in range(min(width, 3)):
            shared[at] = int(is_known(set(roles.cells[at]), known).sum())
    if not roles.header and width > 2 and shared[1] >= shared[0] and shared[1]:
        roles.places.update({FID: 0, IID: 1})
        return
    sure = roles.headed(_SURE)
    words = [at for at in roles.row_names if not _numeric(roles.cells[at])]
    named = _most(shared, [*sure, *labels(roles, distinct=True), *words])
    content = [
        at
        for at in _most(shared, [at for at in roles.cells if at not in roles.places.values()])
        if not _numeric(roles.cells[at])
        or (not sure and shared[at] >= enough and _distinct(roles.cells[at]))
    ]
    if candidates := [at for at in named if at in sure] or named or content:
        roles.settle(IID, candidates[::-1])  # of two equal columns, the first is the FID
        _family(roles, samples)
    elif sure or roles.row_names or labels(roles, distinct=True):
        without_data(roles)  # the join then fails, and shows both sides
    elif roles.header:
        raise roles.refusal(f"no sample IDs in common with the data, which have {known[0]!r}")
    if IID not in roles.places:
        roles.places.update({FID: 0, IID: 1} if width > 2 else {IID: 0})


def _most(shared: dict[int, int], places: list[int]) -> list[int]:
    best = max((shared[at] for at in places), default=0)
    return sorted({at for at in places if 2 * shared[at] > best})


def _family(roles: Roles, samples: pd.DataFrame) -> None:
    """The FID is a column that agrees with the data's; if they have none, one headed so."""
    if FID in roles.places:
        return
    at, ids = roles.places[IID], roles[IID]
    beside = [0] if at == 1 and 0 in roles.free else []
    twins = [other for other in beside if np.array_equal(roles.cells[other], ids)]
    if not (samples["fid"] != "").any():
        candidates = twins or [other for other in beside if other in roles.headed(_FAMILY)]
    else:
        pairs = set(zip(samples["fid"], samples["iid"], strict=True))
        found = pd.Index(ids, dtype=object).isin(samples["iid"])
        candidates = [
            other
            for other in [*roles.headed(_FAMILY), *beside]
            if 2 * sum(map(pairs.__contains__, zip(roles.cells[other], ids, strict=True)))
            > found.sum()
        ]
    if candidates:
        roles.places[FID] = candidates[0]


def are_row_numbers(roles: Roles) -> bool:
    """Whether the IDs are only the index that R or pandas wrote."""
    return roles.places.get(IID) in roles.row_names and counts_rows(roles[IID])
