"""Which samples and variants pass plink2's filters."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.wording import Log
from ..annotations.chromosomes import common_names, looks_like_chromosome
from ..tables.joining import respelled
from ..tables.layout import Table
from ..tables.roles import heading_key
from ..tables.text import examples, open_text

log = Log(__name__)

_ROUNDING = 1e-9  # a frequency that equals its threshold passes


def _is_empty(path: Path) -> bool:
    with open_text(path) as text:
        return not any(map(str.strip, text))


def listed_samples(paths: Iterable[Path], samples: pd.DataFrame) -> np.ndarray:
    """Whether each sample is in any of the files: FID and IID on each line, or IID alone."""
    listed, known = np.zeros(len(samples), bool), set(samples["iid"])
    ours = list(zip(samples["fid"], samples["iid"], strict=True))

    def fits(table: Table) -> float:
        rows = [row.cells for row in table.ragged_rows()]
        return sum(not known.isdisjoint(cells) for cells in rows) / len(rows)

    for path in (path for path in paths if not _is_empty(path)):
        rows = [row.cells for row in Table.fitting(path, fits, any_blank=True).ragged_rows()]
        keys = list(map(heading_key, rows[0]))
        keys = [{"id 1": "fid", "id 2": "iid"}.get(key, key) for key in keys]
        if "iid" in keys:
            places = [keys.index(key) for key in ("fid", "iid") if key in keys]
            rows = [[cells[at] for at in places if at < len(cells)] for cells in rows[1:]]
        pairs, alone = (
            {(c[0], c[1]) for c in rows if len(c) > 1},
            {c[0] for c in rows if len(c) == 1},
        )
        if not (samples["fid"] != "").any():
            pairs, alone = set(), alone | {iid for _, iid in pairs}
        found = _among(path, map("\n".join, pairs), map("\n".join, ours))
        found |= _among(path, alone, samples["iid"])
        if rows and not any(found) and not known.isdisjoint(cell for c in rows for cell in c):
            raise ValueError(
                f"{path} names no sample by its FID and IID, or by its IID alone. It has "
                f"{examples(' '.join(c[:2]) for c in rows)}, and the data have "
                f"{examples(map(' '.join, ours))}."
            )
        if (absent := len({tuple(c[:2]) for c in rows if c}) - sum(found)) > 0:
            log.info("%s names %d sample[s] that the data lack.", path, absent)
        listed |= found
    return listed


def _among(path: Path, listed: Iterable[str], ids: Iterable[str]) -> np.ndarray:
    theirs, ours = (pd.Index(list(own), dtype=object) for own in (listed, ids))
    return ours.isin(respelled(path, theirs, ours))


def listed_variants(paths: Iterable[Path], ids: pd.Series) -> np.ndarray:
    """Whether each ID is a word in any of the files."""
    return ids.isin(listed_words(paths)).to_numpy()


def listed_words(paths: Iterable[Path]) -> set[str]:
    """Whatever could be an ID in them: each word, and each whole line."""
    words: set[str] = set()
    for path in paths:
        with open_text(path) as text:
            for line in text:
                cells = line.replace('"', "").split()
                words.update(cells, [" ".join(cells)], re.split(r"[,;\s]", " ".join(cells)))
    return words - {".", ""}


def on_chromosomes(wanted: Sequence[str], chrom: pd.Series) -> np.ndarray:
    """`wanted` has names and ranges such as 1-22, in any spelling."""
    present, names = set(chrom.unique()), list[str]()
    for name in wanted:
        ends = re.fullmatch(r"(?:chr)?(\d{1,3})-(?:chr)?(\d{1,3})", name, re.IGNORECASE)
        if name not in present and ends and int(ends[1]) <= int(ends[2]):
            names += map(str, range(int(ends[1]), int(ends[2]) + 1))
        elif name in present or (looks_like_chromosome(name) and "-" not in name):
            names.append(name)
        else:
            raise ValueError(
                f"--chr: {name!r} is no chromosome or range. The data have "
                f"{examples(chrom.unique(), 8)}."
            )
    # The pseudoautosomal regions match X elsewhere, but here they are chromosomes of their own.
    spelling = common_names(present, *([name] for name in names))
    apart = {"XY": "XY", "25": "XY", "PAR1": "PAR1", "PAR2": "PAR2"}
    spelling |= {
        name: apart.get(name.upper().removeprefix("CHR"), "X")
        for name, common in spelling.items()
        if common == "X"
    }
    return chrom.map(spelling).isin([spelling[name] for name in names]).to_numpy()


def frequent(
    counts: np.ndarray, single: np.ndarray, n: np.ndarray, limits: dict[str, float]
) -> dict[str, np.ndarray]:
    """Which variants pass each of "geno", "maf" and "mac" that has a limit.

    `counts` (2, p) has the sum of each variant's calls and their number, of a possible `n`. The
    `single` part of those is haploid: it is coded 0 or 2, and counts half.
    """
    n, (totals, pairs) = np.maximum(n, 1), counts - single / 2
    minor = np.minimum(totals, 2 * pairs - totals)
    margins = {
        "geno": lambda limit: limit - (1 - counts[1] / n),
        "maf": lambda limit: minor / np.maximum(2 * pairs, 1) - limit,
        "mac": lambda limit: (minor - limit) / n,
    }
    return {
        name: margin(limits[name]) >= -_ROUNDING
        for name, margin in margins.items()
        if name in limits
    }


def imputation_quality(totals: np.ndarray, observed: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """MaCH's r²: the dosages' variance over 2p(1 − p). It is NaN for a monomorphic variant.

    `squares` sums the observed dosages' squared deviations from their mean.
    """
    expected = totals * (1 - totals / np.maximum(2 * observed, 1))
    return squares / np.where(expected > _ROUNDING, expected, np.nan) + _ROUNDING
