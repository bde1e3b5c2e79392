"""Decide what each column of a table is for.

Every reader asks in the same order: a flag, a known layout, the headings, and then the content, if
only one reading of it fits. What none of these settles is refused.
"""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from .levels import level_key
from .text import examples

log = logging.getLogger(__name__)

GENE_NAME = r"(external |associated )?gene ?(name|symbol)s?|(hgnc |mgi |approved )?symbol|name2"
GENE_ID = r"(ensembl |entrez ?|ncbi )?gene ?(stable )?id|ensg|ensembl( id)?|entrez( ?id)?"
GENE_SET = r"(gene ?)?(group|set|pathway|module|cluster|block|region|locus|window)s? ?(name|id)?"
#: Headings of columns that describe a gene or a variant, and cannot name a group of them.
DETAIL = (
    r"strand|width|length|score|weight|p( ?val(ue)?)?|beta|se|maf|af|ref|alt|a[12]|allele ?\d?|cm"
    r"|chr(om(osome)?)?|bp|pos(ition)?|start|end|stop|dist(ance)?|(.* )?(bio)?type|source|notes?"
    r"|(.* )?description|comments?|anno(tation)?|consequence|effect|impact|func(tion)?"
)
_ROW_NAMES = re.compile(
    r"|Unnamed: \d+(\.\d+)?|\.\.\.\d+|row[ ._]?names?|__index_level_\d+__", re.I
)
_ROW_NUMBERS = re.compile(r"X(\.\d)?|V1|index|level_0|row|#")
_SHOWN_ROWS, _SHOWN_COLUMNS = 3, 10


def heading_key(cell: str) -> str:
    """Lower-case words: "#GeneID", "gene_id" and "Gene.ID" are all "gene id"."""
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", cell).strip().lower()


def may_head_row_names(cell: str) -> bool:
    return bool(_ROW_NAMES.fullmatch(cell) or _ROW_NUMBERS.fullmatch(cell))


def counts_rows(cells: Sequence[str] | np.ndarray) -> bool:
    """Whether the cells are 0, 1, 2 … or 1, 2, 3 …"""
    first = int(cells[0]) if len(cells) and cells[0] in ("0", "1") else -1
    return first >= 0 and all(cell == str(number) for number, cell in enumerate(cells, first))


class _Columns(Mapping[int, np.ndarray]):
    """Each column's text, made when it is first needed."""

    def __init__(self, body: np.ndarray) -> None:
        self._body, self._made = body, dict[int, np.ndarray]()

    def __getitem__(self, at: int) -> np.ndarray:
        if at not in range(len(self)):
            raise KeyError(at)
        if at not in self._made:
            self._made[at] = self._body[:, at].astype(object)
        return self._made[at]

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __len__(self) -> int:
        return self._body.shape[1]


@dataclass
class Roles:
    """A table's columns, and the roles given to them so far.

    Attributes
    ----------
    remedy : the flag that names the columns, as a refusal shows it.
    header : the headings, or None.
    head : the first rows of data.
    cells : whole columns, by place. Only these can take a role.
    places : each role's column.
    """

    path: Path
    remedy: str
    header: list[str] | None
    head: Sequence[Sequence[str]]
    cells: Mapping[int, np.ndarray]
    places: dict[str, int] = field(default_factory=dict)

    @staticmethod
    def of(path: Path, remedy: str, header: list[str] | None, body: np.ndarray) -> Roles:
        return Roles(path, remedy, header, body[:_SHOWN_ROWS].tolist(), _Columns(body))

    def __getitem__(self, role: str) -> np.ndarray:
        return self.cells[self.places[role]]

    @cached_property
    def keys(self) -> dict[int, str]:
        return {at: heading_key(self.header[at]) for at in self.cells} if self.header else {}

    @cached_property
    def row_names(self) -> list[int]:
        """The columns that R or pandas added, which are never data."""
        return [
            at
            for at in self.cells
            if self.header
            and may_head_row_names(self.header[at])
            and (_ROW_NAMES.fullmatch(self.header[at]) or counts_rows(self.cells[at]))
        ]

    @property
    def free(self) -> list[int]:
        taken = {*self.places.values(), *self.row_names}
        return [at for at in self.cells if at not in taken]

    def headed(self, *patterns: str) -> list[int]:
        """The free columns whose headings match the first pattern that any does."""
        free = self.free if self.header else []
        found = ([at for at in free if re.fullmatch(p, self.keys[at])] for p in patterns)
        return next(filter(None, found), [])

    def name(self, roles: Sequence[str], wanted: Sequence[str]) -> None:
        """Give roles to the columns that a flag lists, by heading or by number from 1."""
        width = len(self.head[0])
        places = [find_place(name, self.header, width, self.path) for name in wanted]
        if len(places) != len(roles) or len(set(places)) < len(places):
            raise ValueError(f"Give {self.remedy}, each column once; got {','.join(wanted)}.")
        self.places.update(zip(roles, places, strict=True))

    def settle(self, role: str, candidates: Sequence[int], usual: int | None = None) -> None:
        """Give `role` to the only candidate, or to the one where the usual layout has it."""
        distinct: list[int] = []
        for at in sorted(candidates, key=lambda at: at != usual):
            if not any(np.array_equal(self.cells[at], self.cells[other]) for other in distinct):
                distinct.append(at)
        if not distinct:
            raise self.refusal(f"no column is clearly the {role}")
        if len(distinct) > 1:
            if distinct[0] != usual:
                raise self.refusal(f"the {role} could be {self._either(distinct)}")
            log.warning(
                "%s: the %s is %s, as is usual in that place. To use %s, give %s.",
                *(self.path, role, self._title(distinct[0]), self._either(distinct[1:])),
                self.remedy,
            )
        self.places[role] = distinct[0]

    def refusal(self, why: str) -> ValueError:
        rows = ([self.header] if self.header else []) + list(self.head[:_SHOWN_ROWS])
        return ValueError(
            f"{self.path}: {why}. Name the columns, by heading or number, with {self.remedy}. "
            f"The file begins:\n{first_rows(rows)}"
        )

    def announce(self, layout: str) -> None:
        used = ", ".join(f"the {role} in {self._title(at)}" for role, at in self.places.items())
        log.info("%s is read as %s%s.", self.path, layout, used and f", with {used}")

    def _title(self, at: int) -> str:
        heading = f" ({self.header[at]})" if self.header and self.header[at] else ""
        return f"column {at + 1}{heading}"

    def _either(self, places: Sequence[int]) -> str:
        return " or ".join(map(self._title, places[:_SHOWN_COLUMNS]))


def first_rows(rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(
        "  " + " | ".join(row[:_SHOWN_COLUMNS])[:200] + " | ..." * (len(row) > _SHOWN_COLUMNS)
        for row in islice(rows, _SHOWN_ROWS + 1)
    )


def find_place(name: str, header: list[str] | None, width: int, path: object) -> int:
    """The column with that heading, or else with that number, counting from 1."""
    if name.isdecimal() and name not in (header or ()):
        if not 1 <= int(name) <= width:
            raise ValueError(f"{path} has no column {name}: they are numbered 1 to {width}.")
        return int(name) - 1
    if not header:
        raise ValueError(f"{path} has no header, so give a column's number in place of {name!r}.")
    bare = [cell.lstrip("#") for cell in header]
    return bare.index(find_column(name.lstrip("#"), bare, path))


def find_column(name: str, names: list[str], path: object) -> str:
    """The one column called `name`; failing that, the one so called in another letter case."""
    found = [n for n in names if n == name] or [n for n in names if n.lower() == name.lower()]
    if len(found) != 1:
        how_many = "several columns" if found else "no column"
        raise ValueError(f"{path} has {how_many} named {name!r}. It has {examples(names, 12)}.")
    return found[0]


def find_columns(wanted: Iterable[str], names: list[str], path: object) -> list[str]:
    """Several columns. As in plink2, "A-B" stands for A, B and all that lie between them."""
    known, found = set(map(str.lower, names)), []
    for name in wanted:
        cuts = [(name[: m.start()], name[m.end() :]) for m in re.finditer(r"\s*-\s*", name)]
        ranges = [ends for ends in cuts if known.issuperset(map(str.lower, ends))]
        if name.lower() in known or len(ranges) != 1:
            found.append(find_column(name, names, path))
            continue
        first, last = (names.index(find_column(end, names, path)) for end in ranges[0])
        if first > last:
            raise ValueError(f"{name} is no range: in {path}, {names[last]} comes first.")
        found += names[first : last + 1]
    return list(dict.fromkeys(found))


def warn_of_lookalikes(labels: Iterable[str], what: str) -> None:
    """Labels that differ only in case or punctuation stay apart, but are probably a slip."""
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault(level_key(label), label)
        if other != label:
            log.warning("%s: %r and %r look alike, but are kept apart.", what, other, label)
            return
