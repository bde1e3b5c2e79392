"""What a locus plot shows, for the page and for Matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..designs.genotypes import variant_names
from ..fitting.evidence import Fitted
from ..inference.credible_sets import CredibleMember
from ..inference.links import links
from ..io.annotations.overlaps import Genes

#: From r² of 0 to 1 in fifths; and the lead.
COLOURS, LEAD = ("#2b3f8c", "#6fc0e0", "#4fa650", "#f0a030", "#d43428"), "#7b2fa8"
_STRONGEST, _OTHERS = 150, 100  # variants that are drawn, beside those of the credible set
_NEIGHBOURS, _APART = 15, 1e11  # variants on each side; and places between chromosomes
_SIDES = np.array([-1.02, 1.02])
_GENE_ROWS, _LETTERS_ACROSS, _LONGEST_NAME = 3, 62, 16


class Locus(NamedTuple):
    """A signal of the selected group at `number`.

    `variants` has megabases, height (−log10 p), colour, member (of the credible set) and lead, in
    the order for drawing. `genes` has name, start, end, middle (for the name) and row.
    """

    number: int
    lead: str
    chrom: str
    limits: tuple[float, float]
    variants: pd.DataFrame
    genes: list[tuple[str, float, float, float, int]]

    @property
    def title(self) -> str:
        return f"{self.number + 1}. {self.lead[:40]}"


def around_signals(
    fitted: Fitted, members: Sequence[CredibleMember], genes: Genes | None, kb: float = 250.0
) -> list[Locus]:
    """One for each credible set, unless X is a matrix. It shows `kb` on each side of the lead, or
    more to hold the set and some neighbours."""
    if (X := fitted.genotypes) is None or not members:
        return []
    chroms, positions = pd.factorize(X.variants["chrom"])[0], X.variants["pos"].to_numpy()
    order = np.lexsort((positions, chroms))
    rising = (places := chroms * _APART + positions)[order]
    sets = [
        (*key, np.array([member.lead for member in own]))
        for key, own in groupby(members, lambda member: (member.signal, member.signal_lead))
    ]

    def reach(lead: int, own: np.ndarray) -> float:
        at = rising.searchsorted(places[lead])
        wanted = np.append(rising[max(at - _NEIGHBOURS, 0) : at + _NEIGHBOURS + 1], places[own])
        gaps = np.abs(wanted - places[lead])
        return max(1000 * kb, gaps[gaps < _APART / 2].max())

    reaches = [reach(lead, own) for _, lead, own in sets]
    windows = [
        order[slice(*rising.searchsorted(places[lead] + np.array([-far, far + 0.5])))]
        for (_, lead, _), far in zip(sets, reaches, strict=True)
    ]
    tested, heights = np.unique(np.concatenate(windows)), np.full(len(positions), np.nan)
    heights[tested] = -fitted.variant_tests(tested).log_p / np.log(10)
    shown = [
        _thinned(window[~np.isnan(heights[window])], heights, [lead, *own])
        for window, (_, lead, own) in zip(windows, sets, strict=True)
    ]
    leads, counts = np.array([lead for _, lead, _ in sets]), list(map(len, shown))
    squares = links(X, np.concatenate(shown), np.repeat(leads, counts))[0]
    each = np.split(np.minimum(5 * squares, 4).astype(int), np.cumsum(counts)[:-1])
    numbers, found = fitted.result.solution.groups.tolist(), []
    names = variant_names(X.variants.iloc[leads])
    for at, (signal, lead, own) in enumerate(sets):
        name, columns, fifths = names[at], shown[at], each[at]
        table = pd.DataFrame(
            {
                "megabases": positions[columns] / 1e6,
                "height": heights[columns],
                "colour": np.where(columns == lead, LEAD, np.array(COLOURS)[fifths]),
                "member": np.isin(columns, own),
                "lead": columns == lead,
            }
        ).iloc[np.argsort(fifths + (columns == lead), kind="stable")]
        chrom, limits = (
            X.variants["chrom"].iloc[lead],
            (positions[lead] + reaches[at] * _SIDES) / 1e6,
        )
        track = _in_rows(genes.on(chrom), *limits) if genes else []
        found.append(Locus(numbers.index(signal), name, str(chrom), tuple(limits), table, track))
    return found


def _thinned(columns: np.ndarray, heights: np.ndarray, kept: list[int]) -> np.ndarray:
    """The strongest of `columns`, those to be `kept`, and an even sample of the others."""
    chosen = np.isin(columns, kept)
    chosen[np.argsort(-heights[columns], kind="stable")[:_STRONGEST]] = True
    others = np.flatnonzero(~chosen)
    chosen[others[:: max(-(-len(others) // _OTHERS), 1)]] = True
    return columns[chosen]


def _in_rows(
    genes: pd.DataFrame, low: float, high: float
) -> list[tuple[str, float, float, float, int]]:
    """Those that fit with their names, the nearest to the middle first."""
    starts, ends = (genes[name].to_numpy() / 1e6 for name in ("start", "end"))
    gaps = np.maximum(starts - (low + high) / 2, (low + high) / 2 - ends)
    found, taken = [], list[tuple[float, float, int]]()
    for at in sorted(np.flatnonzero(gaps < (high - low) / 2), key=gaps.item):
        name = str(genes["name"].iloc[at])
        name = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        start, end = max(starts[at], low), min(ends[at], high)
        half = (len(name) + 1) / _LETTERS_ACROSS * (high - low) / 2
        middle = min(max((start + end) / 2, low + half), high - half)
        left, right = min(start, middle - half), max(end, middle + half)
        busy = {row for first, last, row in taken if first < right and last > left}
        if free := [row for row in range(_GENE_ROWS) if row not in busy]:
            taken.append((left, right, free[0]))
            found.append((name, start, end, middle, free[0]))
    return found
