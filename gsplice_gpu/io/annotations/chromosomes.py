"""Match the spellings of chromosomes between two files."""

from __future__ import annotations

import re
from collections.abc import Iterable

_HUMAN_CODES = {"23": "X", "24": "Y", "25": "X", "26": "MT"}
_SYNONYMS = {"M": "MT", "XY": "X", "PAR1": "X", "PAR2": "X"}


def _plain(name: str) -> str:
    name = re.sub(r"^CHR|^0+(?=\d)", "", re.sub(r"^CHR0+(?=\d)", "", name.upper()))
    return _SYNONYMS.get(name, name)


def common_names(*files: Iterable[str]) -> dict[str, str]:
    """One spelling for each chromosome named in any of `files`.

    PLINK's codes 23 to 26 stand for X, Y, the pseudoautosomal part of X and MT, unless a file
    shows that the species has that many autosomes.
    """
    plain = [{name: _plain(name) for name in set(names)} for names in files]
    autosomes = any(
        {"23", "X"} <= set(names.values())
        or any(n.isdigit() and int(n) > 26 for n in names.values())
        for names in plain
    )
    codes = {} if autosomes else _HUMAN_CODES
    return {name: codes.get(short, short) for names in plain for name, short in names.items()}
