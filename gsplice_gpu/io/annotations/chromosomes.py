"""Match the spellings of chromosomes between two files."""

from __future__ import annotations

import logging
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

log = logging.getLogger(__name__)

_CODED = ("X", "Y", "X", "MT")  # what PLINK's four codes after the autosomes stand for
_HUMAN_AUTOSOMES = 22
#: Pig, mouse, rat, some fish and apes, sheep, cow or goat, horse and dog.
_AUTOSOMES = (18, 19, 20, 23, 24, 25, 26, 29, 31, 38)
_SYNONYMS = {"M": "MT", "XY": "X", "PAR1": "X", "PAR2": "X"}
_USUAL = re.compile(r"\d{1,2}[A-DLR]?|[XYZW]|MT|[IVX]{1,4}|N[CTW]_\d+(\.\d+)?")


@lru_cache(maxsize=1000)
def as_typed(cell: str) -> str:
    """A chromosome's name, before pandas or a spreadsheet took it for a number such as 1.0."""
    cell = unicodedata.normalize("NFKC", cell)
    if re.fullmatch(r"\d+[.,]0+|\d([.,]\d+)?[eE]\+0[0-2]", cell):
        return f"{float(cell.replace(',', '.')):g}"
    return cell


def plain_name(name: str) -> str:
    name = re.sub(r"^CHR|^0+(?=\d)", "", re.sub(r"^CHR0+(?=\d)", "", as_typed(name).upper()))
    return _SYNONYMS.get(name, name)


def looks_like_chromosome(name: str) -> bool:
    return name.lower().startswith("chr") or bool(_USUAL.fullmatch(plain_name(name)))


def common_names(*files: Iterable[str]) -> dict[str, str]:
    """One spelling for each chromosome named in any of `files`.

    PLINK numbers X, Y, the pseudoautosomal part of X and MT after the autosomes. A number is such a
    code only if one of the files has the letter. Unless they show more, there are 22 autosomes.
    """
    plain = [{name: plain_name(name) for name in set(names)} for names in files]
    autosomes = _autosomes([set(names.values()) for names in plain])
    letters = {short for names in plain for short in names.values()} if autosomes else set()
    codes = {str((autosomes or 0) + k): c for k, c in enumerate(_CODED, 1) if c in letters}
    return {name: codes.get(short, short) for names in plain for name, short in names.items()}


def _autosomes(files: list[set[str]]) -> int | None:
    numbers = [{int(name) for name in names if name.isdecimal()} - {0} for names in files]
    lettered = [own for names, own in zip(files, numbers, strict=True) if "X" in names]
    coded = set[int]().union(*(own for own in numbers if own not in lettered))
    for own in lettered:
        count = len(own)
        # Human data reach past a mouse's Y, so a list that merely stops short is not mistaken.
        highest = count + (2 if count < _HUMAN_AUTOSOMES else len(_CODED))
        whole = count in _AUTOSOMES and max(own) == count
        if whole and count + 1 in coded and max(coded) <= highest:
            log.warning(
                "Chromosome %d is taken for X: one file has the autosomes 1 to %d and X, and the "
                "other has no X.",
                *(count + 1, count),
            )
            return count
    others = any(
        max(own, default=0) > _HUMAN_AUTOSOMES + len(_CODED) * names.isdisjoint(_CODED)
        for names, own in zip(files, numbers, strict=True)
    )
    return None if others else _HUMAN_AUTOSOMES
