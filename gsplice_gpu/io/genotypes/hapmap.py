"""HapMap text, as TASSEL and GAPIT keep it: a row for each marker, with calls as letters."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from ...designs.genotypes import Genotypes
from ..tables.layout import Row, Table
from ..tables.numbers import is_missing
from ..tables.roles import heading_key
from ..tables.text import examples
from .conversion import Conversion, Folder, Run, Site
from .marker_map import HEADINGS, chromosome, position
from .plink import PEDIGREE, Paths, read_each

_ABOUT_THE_MARKER = "|".join(
    [
        *HEADINGS.values(),
        "alleles?|strand|assembly|cent(er|re)|(prot|assay|panel) ?(lsid)?",
        "qc ?code|remarks?|notes?|comments?",
    ]
)
_IUPAC = {"R": "AG", "Y": "CT", "S": "CG", "W": "AT", "K": "GT", "M": "AC", "0": "+-"}
_CALL = re.compile(r"([ACGTDI+-])[/|: ]?([ACGTDI+-])?")
_NO_CALL = re.compile(r"([N?.0ACGT])[/|: ]?[N?.0]|[N?.0][/|: ]?[ACGT]|[N?XBHV]|XX|FAILED")


def read_hapmap(path: Paths, *, verbose: bool = False, cache: Folder | None = None) -> Genotypes:
    """Read a HapMap table, with calls such as AG, A/G or R. It counts each allele but the first.

    Parameters
    ----------
    cache
        A folder in which the converted genotypes are kept for later calls.

    Examples
    --------
    >>> from pathlib import Path
    >>> text = "rs# alleles chrom pos B73 Mo17\\nm1 A/G 1 100 AA GG\\nm2 C/T 1 200 Y N\\n"
    >>> _ = Path("lines.hmp.txt").write_text(text)
    >>> io.read_hapmap("lines.hmp.txt").to_numpy().tolist()
    [[0.0, 1.0], [2.0, nan]]
    """
    return read_each(path, "", partial(_read, Conversion(False, cache, verbose, shared=False)))


def _read(how: Conversion, name: str) -> Genotypes:
    rows = (table := Table(Path(name))).rows()
    header = next(rows).cells
    if header[0] in ("", "V1") and header[1:3] in (["V1", "V2"], ["V2", "V3"]):  # GAPIT's, from R
        header = next(rows).cells
    keys = list(map(heading_key, header))
    about = [at for at, key in enumerate(keys) if re.fullmatch(_ABOUT_THE_MARKER, key)]
    places = {
        role: next((at for at in about if re.fullmatch(pattern, keys[at])), -1)
        for role, pattern in (HEADINGS | {"alleles": "alleles?"}).items()
    }
    if min(places[role] for role in HEADINGS) < 0:
        raise ValueError(
            f"{name} is not a HapMap table. That has the headings rs#, alleles, chrom and pos, "
            f"and this has {examples(header, 4)}."
        )
    lines = [at for at, name in enumerate(header) if name and at not in about]
    samples = pd.DataFrame({"iid": [header[at] for at in lines]}).reindex(
        columns=PEDIGREE, fill_value=""
    )

    def sites(markers: list[Row]) -> Iterator[Site]:
        for line, cells in markers:
            marker, chrom, pos, listed = (cells[at] if at >= 0 else "" for at in places.values())
            where, calls = f"{name}, line {line}", np.array(cells, object)[lines]
            if not (listed or any(calls)):  # such as a row of totals
                continue
            for allele, other, counts in _counts(calls, listed.upper(), where):
                yield Site(
                    (chromosome(chrom), marker or ".", position(pos, where), allele, other), counts
                )

    def runs(length: int, _: Path) -> Iterator[Run]:
        while markers := list(islice(rows, max(length // 16, 1))):
            yield partial(sites, markers)

    return how.run([table.path], runs, samples)


@lru_cache(maxsize=1000)
def _alleles(call: str) -> str | None:
    """A call's two alleles; none if it is missing, and None if it is no call."""
    call = _IUPAC.get(call.upper(), call.upper())
    if found := _CALL.fullmatch(call):
        return found[1] + (found[2] or found[1])
    return "TT" if call == "TRUE" else "" if is_missing(call) or _NO_CALL.fullmatch(call) else None


def _counts(calls: np.ndarray, listed: str, where: str) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each allele after the first, that first one, and the samples' counts."""
    codes, distinct = pd.factorize(calls)
    pairs = []
    for call in distinct:
        if (pair := _alleles(call)) is None:
            raise ValueError(
                f"{where}: {call!r} is not a diploid call, such as AG, A/G, R or NN. For allele "
                "counts, give --matrix and --map."
            )
        # Unless the marker has a deletion among its alleles, a dash is a missing call.
        pairs.append(pair if "-" in listed or "+" in listed or not {"+", "-"} & set(pair) else "")
    named = re.findall("[ACGTDI+-]", listed) if not is_missing(listed) else []
    seen = set("".join(pairs))
    named = named if seen & set(named) or not seen else []  # they are of the other strand
    first, *others = list(dict.fromkeys([*named, *sorted(seen)])) or ["."]
    for allele in others or ["."]:
        counts = np.array([pair.count(allele) if pair else -1 for pair in pairs], np.int8)
        yield allele, first, counts[codes]
