"""Files that list the members of groups: a member on each row, or a group on each row."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import dropwhile, islice
from pathlib import Path

import numpy as np
import pandas as pd

from ..tables.layout import Row, Table
from ..tables.numbers import is_missing
from ..tables.roles import (
    DETAIL,
    GENE_ID,
    GENE_NAME,
    GENE_SET,
    Roles,
    first_rows,
    heading_key,
    may_head_row_names,
)
from ..tables.text import by_folded_case, examples, format_suffix, open_text
from .chromosomes import looks_like_chromosome, plain_name

log = logging.getLogger(__name__)

#: A member's name, and its group's.
Pair = tuple[str, str]
FEATURE, GROUP = "feature", "group"
_REMEDY = "--groups-columns FEATURE,GROUP"
_FEATURES = r"(feature|snp|variant|marker|probe|rs)s? ?(id|name)?s?|id"
_GENES = f"{GENE_NAME}|{GENE_ID}|genes?"
_HEADINGS = re.compile(f"{_FEATURES}|{_GENES}|{GENE_SET}|{DETAIL}")
_SITE = re.compile(r"([^:]+):(\d+)[:_]([A-Za-z*-]+)[:/_]([A-Za-z*-]+)([_;].*)?")
_NO_GROUP = re.compile(
    r"[-+]?\d*[.,]\d+(e[-+]?\d+)?|\d(e-\d+)|[-+]|p?lof|.*(sense|synonymous|splic|intron|utr"
    r"|frameshift|stop_|intergenic|stream|exonic|damaging|benign).*",
    re.I,
)
_COMMENT = re.compile(r"#(\s|$)")
_FIRST_ROWS = 2000


class Finder:
    """Finds the data's columns by name, or variants as CHROM:POS_REF/ALT or CHROM:POS:REF:ALT."""

    def __init__(self, features: pd.DataFrame) -> None:
        self.features, self.by_name = features, dict[str, list[int]]()
        for column, name in enumerate(features["id"].tolist()):
            if name != ".":
                self.by_name.setdefault(name, []).append(column)

    def __call__(self, name: str) -> list[int]:
        if found := self.by_name.get(name):
            return found
        name = self._folded.get(name.casefold(), name)
        if name in self.by_name or "pos" not in self.features:
            return self.by_name.get(name, [])
        site = _SITE.fullmatch(name)
        return self._by_site.get(_site(site[1], int(site[2]), site[3], site[4]), []) if site else []

    @cached_property
    def _folded(self) -> dict[str, str]:
        return by_folded_case(self.by_name)

    @cached_property
    def _by_site(self) -> dict[object, list[int]]:
        sites: dict[object, list[int]] = {}
        table = self.features[["chrom", "pos", "allele1", "allele2"]]
        for column, row in enumerate(table.itertuples(index=False)):
            sites.setdefault(_site(*row), []).append(column)
        return sites

    def listed(self, cell: str) -> list[str]:
        """The names in a cell. One that the data have is never split."""
        if self(cell):
            return [cell]
        names = [name for name in re.split(r"\s*[,;|]\s*|\s+", cell) if name]
        return names if any(map(self, names)) else [cell]

    def count(self, cells: Iterable[str]) -> int:
        return sum(cell in self.by_name or any(map(self, self.listed(cell))) for cell in cells)


def _site(chrom: str, position: int, *alleles: str) -> object:
    name = plain_name(chrom)
    return "X" if name == "23" else name, position, frozenset(map(str.upper, alleles))


def read_gmt(path: Path) -> Iterator[Pair]:
    log.info("%s is read as GMT: a group, a description and the members on each row.", path)
    with open_text(path) as text:
        for line in text:
            cells = [cell.strip().strip('"') for cell in line.split("\t" if "\t" in line else None)]
            yield from ((feature, cells[0]) for feature in cells[2:] if feature)


def read_pairs(path: Path, find: Finder, columns: Sequence[str] = ()) -> list[Pair]:
    """The members and groups of a file in any layout. `columns` names a table's two columns."""
    if format_suffix(path) == ".gmt" and not columns:
        return list(read_gmt(path))
    table = Table.fitting(path, lambda table: _evidence(table, find))
    rows = [row.cells for row in table.ragged_rows() if not _COMMENT.match(row.cells[0])]
    if not columns and (known := _by_layout(rows, find)):
        log.info("%s is read as %s.", path, known[0])
        return known[1]
    if table.width < 2:
        raise ValueError(f"{path} needs two columns: a feature, and its group.")
    if not (blocks := [block.cells.astype(object) for block in table.blocks()]):
        return []
    body = np.vstack(blocks)
    body = body if columns else _apart_at_spaces(path, body)
    named = _is_header(body[0].tolist(), find) or not all(map(str.isdecimal, columns))
    if len(body) == named:
        return []
    roles = Roles.of(path, _REMEDY, body[0].tolist() if named else None, body[int(named) :])
    if columns:
        roles.name([FEATURE, GROUP], columns)
    layout = "a table whose columns were named" if columns else _settle(roles, find)
    roles.announce(layout)
    pairs = zip(roles[FEATURE], _labels(roles), strict=True)
    return [(name, group) for cell, group in pairs if group for name in find.listed(cell)]


def _is_anno(path: Path) -> bool:
    return bool(re.search(r"\.anno(t|tations?)?(\.|$)", path.name))


def _apart_at_spaces(path: Path, body: np.ndarray) -> np.ndarray:
    """regenie splits at tabs and spaces alike, but "DNA repair" after a tab is one name."""
    if body.shape[1] != 2 or {len(cell.split()) for cell in body[:, 1]} not in ({2}, {3}):
        return body
    words = np.array([[first, *second.split()] for first, second in body], object)
    genes, kinds = set(words[:, 1]), set(words[:, -1])
    crossed = len(set(zip(words[:, 1], words[:, -1], strict=True))) >= len(genes) + len(kinds)
    return words if crossed or _is_anno(path) or all(map(_NO_GROUP.fullmatch, kinds)) else body


def _evidence(table: Table, find: Finder) -> float:
    """Rises toward 1 with the features that the rows hold, in cells of their own or in lists."""

    def count(row: Row) -> int:
        listed = (cell for cell in row.cells if not find(cell))
        names = [*row.cells, *(name for cell in listed for name in re.split("[,;|]", cell))]
        return sum(map(bool, map(find, names))) * (len(row.cells) > 1)

    counts = dropwhile(lambda found: not found, map(count, table.ragged_rows()))
    return 1 - 1 / (1 + sum(islice(counts, _FIRST_ROWS)))


def _is_header(cells: list[str], find: Finder) -> bool:
    """A first row that is no header, and names no feature of the data, is lost at no cost."""
    keys = list(map(heading_key, cells))
    if FEATURE in keys or GROUP in keys:
        return True
    return not find.count(cells) and (
        any(map(_HEADINGS.fullmatch, keys)) or may_head_row_names(cells[0])
    )


def _by_layout(rows: list[list[str]], find: Finder) -> tuple[str, list[Pair]] | None:
    """The layouts with a whole group on a row, or in a run of rows."""
    words = [row for cells in rows if cells[0][:1] != "#" and (row := " ".join(cells).split())]
    seconds = {row[1] if len(row) > 1 else "" for row in words}
    if "var" in seconds and all(re.fullmatch("var|anno|weight.*", word) for word in seconds):
        return "a SAIGE group file", _pairs((r[0], r[2:]) for r in words if r[1] == "var")
    if words and all(re.fullmatch(r"[^:]+:\d+:\d+", word) and not find(word) for word in seconds):
        return "a MAGMA gene annotation", _pairs((r[0], r[2:]) for r in words)
    if words and words[-1][-1] == "END" and not find("END"):
        sets = [text.split() for text in re.split(r"\bEND\b", " ".join(map(" ".join, words)))]
        return "a PLINK .set file", _pairs((own[0], own[1:]) for own in sets if own)
    if not words or _is_header(rows[0], find):
        return None
    placed = all(len(r) == 4 and re.fullmatch(r"[\d.,]+", r[2]) for r in words) and (
        2 * sum(map(looks_like_chromosome, seconds)) > len(seconds)
    )
    if placed and find.count(r[3] for r in words) > find.count(r[0] for r in words):
        return "a regenie set list", _pairs((r[0], find.listed(r[3])) for r in words)
    rows = [[cell for cell in cells if cell] for cells in rows if cells[0][:1] not in ("", "#")]
    places = {at for cells in rows for at, cell in enumerate(cells) if at and find.count([cell])}
    if len(places) > 1 and 2 * find.count(cells[0] for cells in rows) <= len(rows):
        lists = ((c[0], [name for cell in c[1:] for name in find.listed(cell)]) for c in rows)
        return "a group and then its members on each row, as for EPACTS", _pairs(lists)
    return None


def _pairs(groups: Iterable[tuple[str, list[str]]]) -> list[Pair]:
    return [(member, group) for group, members in groups for member in members]


def _settle(roles: Roles, find: Finder) -> str:
    """Give out the two roles, and return the layout."""
    shared = {at: find.count(set(cells)) for at, cells in roles.cells.items()}
    headed, best = roles.headed(FEATURE), max(shared.values())
    if not headed and not best:
        raise ValueError(
            f"{roles.path} names no feature of the data, which have {examples(find.by_name)}. The "
            f"file begins:\n{first_rows(roles.head)}"
        )
    # Row numbers can pass for numeric feature names, so a column of the table's own comes first.
    own = [at for at in roles.free if 2 * shared[at] > best]
    fits = [at for at in own if at in roles.headed(_FEATURES)] or own or list(shared)
    most = [at for at in fits if shared[at] == max(map(shared.__getitem__, fits))]
    roles.settle(FEATURE, headed or most, usual=0)
    feature, free = roles.places[FEATURE], roles.free
    usual = int(feature == 0)
    layout = f"a table {'with' if roles.header else 'without'} a header"
    genes = roles.headed(_GENES)
    gene = [usual] if usual in genes else roles.headed(GENE_NAME, "genes?", GENE_ID)
    if headed := roles.headed(GROUP) or sorted([*gene, *roles.headed(GENE_SET)]):
        roles.settle(GROUP, headed, usual)
        return layout
    fits = free if len(free) == 1 else _could_group(roles, find)
    if len(fits) > 1 and not roles.header and feature == 0 and _as_regenie(roles, fits):
        fits, layout = [1], "a regenie annotation file"
    roles.settle(GROUP, fits)
    return layout


def _could_group(roles: Roles, find: Finder) -> list[int]:
    """The free columns, less those that hold chromosomes, positions, scores or effects."""
    listed, details = list(map(find.listed, roles[FEATURE])), roles.headed(DETAIL)
    places = [next(filter(None, map(find, names)), []) for names in listed]
    found, fits = np.flatnonzero(list(map(len, places))), []
    described = find.features.iloc[[places[row][0] for row in found]]
    for at in roles.free:
        cells = roles.cells[at]
        values = {cell for cell in set(cells) if not is_missing(cell)}
        if "pos" in described and len(found):
            if list(map(plain_name, cells[found])) == list(map(plain_name, described["chrom"])):
                following = roles.cells.get(at + 1, [""])
                details += [at, at + 1] if all(map(str.isdecimal, following)) else [at]
            alleles = described[["allele1", "allele2"]].to_numpy()
            details += [at] * bool((alleles == cells[found, None]).any(axis=1).all())
        each_its_own = len(values) == sum(map(len, listed)) > 3
        if at not in details and not each_its_own and not all(map(_NO_GROUP.fullmatch, values)):
            fits.append(at)
    return fits


def _as_regenie(roles: Roles, fits: list[int]) -> bool:
    """A variant, a gene, perhaps a domain, and one of a few annotations."""
    last = len(roles.cells) - 1
    genes, kinds = set(roles.cells[1]), set(roles.cells[last])
    plausible = 1 in fits and last <= 3 and not all(map(str.isdecimal, kinds))
    return plausible and (len(genes) > len(kinds) or last not in fits or _is_anno(roles.path))


def _labels(roles: Roles) -> list[str]:
    """Each row's group, or "". Genes that share a name are told apart by their IDs."""
    labels = ["" if cell in ("", "NA", ".") else cell for cell in roles[GROUP]]
    heading = roles.keys.get(roles.places[GROUP], "")
    if not (re.fullmatch(f"{GENE_NAME}|genes?", heading) and roles.headed(GENE_ID)):
        return labels
    ids = ["" if is_missing(cell) else cell for cell in roles.cells[roles.headed(GENE_ID)[0]]]
    counts = pd.Series(ids).groupby(labels).nunique().to_dict()
    return [
        "_".join(filter(None, [label, gene])) if counts[label] > 1 or not label else label
        for label, gene in zip(labels, ids, strict=True)
    ]
