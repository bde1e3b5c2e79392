"""Genomic regions, from a table in any layout or from a GTF or GFF3 file."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.wording import Log
from ..tables.layout import Row, Table
from ..tables.numbers import is_missing
from ..tables.roles import DETAIL, GENE_ID, GENE_NAME, GENE_SET, Roles, counts_rows, heading_key
from ..tables.text import format_suffix
from .chromosomes import looks_like_chromosome, plain_name
from .gff import is_gff, read_genes

log = Log(__name__)

CHROM, START, END, NAME, ID = "chromosome", "start", "end", "name", "gene ID"
_COLUMNS = ["chrom", "start", "end", "name", "id", "key"]
_REMEDY = "--regions-columns CHROM,START,END,NAME"
_GROUPED = r"\d{1,3}(([,' \xa0\u202f]\d{3})+|(\.\d{3}){2,})"
_POSITION = re.compile(rf"{_GROUPED}|\d+|\d+\.0{{1,2}}|\d(\.\d+)?[eE]\+?\d\d?")
_UCSC_STARTS = ("chrom start", "tx start", "cds start")
_STRANDS = {"+", "-", "*", "1", "-1", "+1", "."}


def _ends(word: str) -> tuple[str, ...]:
    """A gene's own limits come before those of its transcripts."""
    tail = r"( ?pos(ition)?)?( ?bp)?"
    kinds = ("gene ?", "(chr(om)?|region|bp|pos)? ?", "(tx|transcript) ?")
    return tuple(f"{kind}({word}){tail}" for kind in kinds)


_HEADINGS = {
    CHROM: (
        r"chr(om(osome)?)?( scaffold)?( name)?|seq ?(names?|id|region( name)?)",
        "contig|scaffold",
    ),
    START: (*_ends("start|begin"), "from|bp ?1|pos ?1"),
    END: (*_ends("end|stop"), "to|bp ?2|pos ?2"),
}
_NAMES = ("group", GENE_NAME, "genes?", "name|label", GENE_SET, GENE_ID, "id")


def read_regions(
    path: Path, chromosomes: Collection[str] = (), columns: Sequence[str] = ()
) -> pd.DataFrame:
    """The columns chrom, start, end, name, id and key, counting from 1 with both ends included.

    Rows with the same key make one group. `chromosomes` are the data's, and `columns` names the
    file's chromosome, start, end and name.
    """
    if not columns and is_gff(path):
        regions = pd.DataFrame(read_genes(path, chromosomes), columns=_COLUMNS)
        log.info("%s is read as GTF/GFF genes, named by gene_name, Name or their IDs.", path)
    else:
        regions = _from_table(path, {plain_name(name) for name in chromosomes}, columns)
    if regions.empty:
        raise ValueError(f"{path} holds no genes.")
    log.info("%s: %d region[s].", path, len(regions))
    return regions


def _position(cell: str) -> int | None:
    if re.fullmatch(_GROUPED, cell):
        return int(re.sub(r"\D", "", cell))
    return round(float(cell)) if _POSITION.fullmatch(cell) else None


def _has_positions(cells: Sequence[str]) -> bool:
    return sum(map(bool, map(_POSITION.fullmatch, cells))) > 1


def _share_with_positions(table: Table) -> float:
    rows = [row.cells for row, _ in zip(table.ragged_rows(), range(100), strict=False)]
    return float(any(map(_has_positions, rows)))


def _rows(path: Path) -> tuple[list[str] | None, list[Row]]:
    """The header, if there is one, and the rows from the first with a start and an end."""
    rows = list(Table.fitting(path, _share_with_positions, any_blank=True).ragged_rows())
    remark = re.compile(r"#(?!N/A|DIV/0|[A-Z]+[!?])|(track|browser)\b")  # not Excel's errors
    first = next(
        (i for i, (_, c) in enumerate(rows) if _has_positions(c) and not remark.match(c[0])), None
    )
    if first is None:
        raise ValueError(f"{path} holds no regions: no line has both a start and an end.")
    body = [row for row in rows[first:] if not remark.match(row.cells[0])]
    widths = {len(row.cells) for row in body[:100]}
    above = [cells[cells[0] == "#" :] for _, cells in rows[:first][::-1]]
    above = [cells for cells in above if min(widths) <= len(cells) <= max(widths)]
    # A row of units may stand under the header, and a title may be padded to the table's width.
    known = [cells for cells in above if any(map(_heads_start, cells))]
    full = [cells for cells in above if all(cells[1:]) and cells[0] not in ("track", "browser")]
    return next(iter(known or full), None), body


def _heads_start(cell: str) -> bool:
    return bool(re.fullmatch("|".join(_HEADINGS[START]), heading_key(cell)))


def _from_table(path: Path, chromosomes: set[str], wanted: Sequence[str]) -> pd.DataFrame:
    header, rows = _rows(path)
    width = max(len(row.cells) for row in rows)
    body = np.array([row.cells + [""] * (width - len(row.cells)) for row in rows], object)
    header = header and header + ["?"] * (width - len(header))
    roles, suffix = Roles.of(path, _REMEDY, header, body), format_suffix(path)
    if wanted:
        roles.name([CHROM, START, END, NAME][: max(len(wanted), 3)], wanted)
        layout = "a table whose columns were named"
    elif all(roles.headed(*patterns) for patterns in _HEADINGS.values()):
        for usual, (role, patterns) in enumerate(_HEADINGS.items()):
            roles.settle(role, roles.headed(*patterns), usual)
        _name_by_heading(roles)
        layout = "a table with a header"
    else:
        layout = _by_content(roles, chromosomes, suffix)
    from_zero = suffix == ".bed" or roles.keys.get(roles.places[START]) in _UCSC_STARTS
    roles.announce(
        f"{layout} ({'0-based, end excluded' if from_zero else '1-based, end included'})"
    )
    return _regions(roles, [row.line for row in rows], int(from_zero))


def _could_name(roles: Roles) -> list[int]:
    """The free columns that hold neither strands, nor numbers, nor details."""
    details = roles.headed(DETAIL)
    return [
        at
        for at in roles.free
        if at not in details
        and not all(
            is_missing(c) or re.fullmatch(r"[-+*]|[-+]?[\d.,]+", c) for c in roles.cells[at]
        )
    ]


def _name_by_heading(roles: Roles) -> None:
    as_bed = [roles.places[role] for role in _HEADINGS] == [0, 1, 2]
    if as_bed and 3 in roles.headed("|".join(_NAMES)) and not roles.headed("group"):
        roles.places[NAME] = 3
        if rivals := [at for at in roles.headed(GENE_SET, "genes?") if at > 3]:
            roles.settle(NAME, [3, *rivals], usual=3)
    elif headed := roles.headed(*_NAMES):
        sets = [] if roles.headed("group") else roles.headed(GENE_SET)
        roles.settle(NAME, sorted({*headed, *sets}))
    elif as_bed and 3 in roles.free and 3 not in roles.headed(DETAIL):
        roles.settle(NAME, sorted({3, *_could_name(roles)}), usual=3)
    elif others := _could_name(roles) or [
        at for at in roles.row_names if any(roles.cells[at]) and not counts_rows(roles.cells[at])
    ]:
        roles.settle(NAME, others)
    if NAME in roles.places and re.fullmatch(
        f"{GENE_NAME}|genes?|name", roles.keys[roles.places[NAME]]
    ):
        roles.places.update(zip([ID], roles.headed(GENE_ID), strict=False))


def _by_content(roles: Roles, chromosomes: set[str], suffix: str) -> str:
    """Find a chromosome followed by a start and an end, and then the name. Returns the layout."""
    head = {at: cells[:1000] for at, cells in roles.cells.items()}

    def share(test: Callable[[str], object], at: int) -> float:
        return float(np.mean([bool(test(cell)) for cell in head[at]]))

    def in_data(cell: str) -> bool:
        return plain_name(cell) in chromosomes

    spans = [
        at
        for at in range(len(head) - 2)
        if at not in roles.row_names
        and min(share(_POSITION.fullmatch, at + k) for k in (1, 2)) > 0.5
    ]
    fits = [at for at in spans if share(lambda c: in_data(c) or looks_like_chromosome(c), at) > 0.5]
    stranded = 4 in head and set(head[4]) <= {"+", "-"}
    if 1 in fits and 0 in fits:  # small numbers in both: an ID and a chromosome, or a start?
        if stranded or suffix == ".loc" or share(in_data, 1) == 1 > share(in_data, 0):
            fits = [1]
        elif suffix == ".bed" or share(in_data, 1) < 1:
            fits = [0]
    elif 0 in fits or (not fits and spans[:1] == [0]):
        fits = [0]
    roles.settle(CHROM, fits)
    at = roles.places[CHROM]
    roles.places.update({START: at + 1, END: at + 2})
    if at == 1 and stranded and 5 in head:
        roles.places.update({NAME: 5, ID: 0})
    elif at == 0 and 3 in head and not _are_strands(head[3]) and 3 not in roles.headed(DETAIL):
        roles.places[NAME] = 3
    elif at == 1 and 0 in roles.free and not (counts_rows(roles.cells[0]) and _could_name(roles)):
        roles.settle(NAME, sorted({0, *_could_name(roles)}), usual=0)
    elif others := _could_name(roles):
        roles.settle(NAME, others)
    layouts = {0: "UCSC BED" if suffix == ".bed" else "PLINK ranges", 1: "MAGMA gene locations"}
    return layouts.get(at, "a table of regions")


def _are_strands(cells: np.ndarray) -> bool:
    return set(cells) <= _STRANDS and bool(set(cells) & {"+", "-", "-1"})


def _regions(roles: Roles, lines: list[int], shift: int) -> pd.DataFrame:
    regions, none = [], [""] * len(lines)
    columns = [roles[role] if role in roles.places else none for role in (*_HEADINGS, NAME, ID)]
    for line, chrom, first, last, name, gene in zip(lines, *columns, strict=True):
        start, end = _position(first), _position(last)
        if start is None or end is None or end < start:
            raise ValueError(
                f"{roles.path}, line {line}: expected a chromosome, a start and an end no smaller; "
                f"got {' '.join([chrom, first, last])!r}. If these are the wrong columns, give "
                f"{_REMEDY}."
            )
        gene = "" if is_missing(gene) else gene
        name = gene or f"{chrom}:{start + shift}-{end}" if name in ("", ".", "NA") else name
        regions.append((chrom, start + shift, end, name, gene, gene or name))
    return pd.DataFrame(regions, columns=_COLUMNS)
