"""Whether relatives or ancestry would break the error rate of a fit with no mixed model.

They inflate the tests, but so do many true effects. Only shared descent also makes distant parts
of the genome agree on the trait.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..columns.scan import Scan
from ..columns.stacked import StackedScan
from ..designs.base import Columns
from ..null.halves import Agreement, agreement
from ..search.state import Search

#: At a threshold of χ² = 30, this inflation raises the error rate by half.
_HARMFUL = 1.03
_AGREEING = 4.0  # standard errors, which one unrelated cohort in 30,000 exceeds
_BEYOND_CHANCE = 2.0  # standard errors of the inflation
_UNLINKED, _APART = 1e6, 5e5  # base pairs: what is sought around the middle, and what will do
#: Halves that lie closer may agree through LD, so they must be long and agree this well.
_FEWEST_IF_CLOSE, _CORRELATION_IF_CLOSE = 150, 0.5


class Confounding(NamedTuple):
    """`agreement` is in standard errors, and None if the inflation was too low to ask.

    It is `certain` if an independent trait would rarely show so much inflation in these samples.
    """

    inflation: float
    agreement: float | None = None
    present: bool = False
    certain: bool = False

    def __str__(self) -> str:
        tests = f"the groups' tests average {self.inflation:.2f} times what noise would give"
        if self.agreement is None:
            return tests
        halves = "two halves of the genome agree on the trait"
        if self.present:
            return f"{tests}, and {halves} by {self.agreement:.0f} standard errors"
        return f"{tests}, but with no sign that {halves}, so true effects explain that"


class ConfoundedError(ValueError):
    """A fit that was to go on only without confounding has found some."""

    def __init__(self, evidence: Confounding) -> None:
        super().__init__(evidence)
        self.evidence = evidence


def _halves(places: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those on each side of the middle one, and unlinked to it if a third of them are."""
    ordered = columns[np.argsort(places[columns], kind="stable")]
    offsets = places[ordered] - places[ordered[len(ordered) // 2]]
    count = min((offsets < -_UNLINKED).sum(), (offsets > _UNLINKED).sum())
    count = max(count, len(ordered) // 3)
    return ordered[:count], ordered[len(ordered) - count :]


def confounding(search: Search, design: Columns, places: np.ndarray) -> Confounding:
    """From the first read, and one more pass if the tests are inflated.

    `places` has each column's position along the genome. Of several outputs, the worst counts.
    """
    scan = search.loss.scan.with_ridge(0.0) if search.loss.working.frame.ridge else search.loss.scan
    scans = scan.outputs if isinstance(scan, StackedScan) else [scan]
    probes = np.atleast_2d(search.loss.trait.family.probe)
    each = (_of_one(search, *pair, design, places) for pair in zip(scans, probes, strict=True))
    return max(each, key=lambda own: (own.certain, own.present, own.inflation))


def _of_one(
    search: Search, scan: Scan, probe: np.ndarray, design: Columns, places: np.ndarray
) -> Confounding:
    frame, count = search.loss.trait.family.frame, len(search.terms.groups)
    dof, variance = scan.ranks[:count], float(frame.weights @ probe**2)
    if not (variance and dof.any()):
        return Confounding(0.0)
    # The mean is 1 for noise of any distribution. The cap keeps a few large loci out of it.
    ranks, which = np.unique(dof[dof > 0], return_inverse=True)
    scores = frame.n * scan.first_gains()[:count][dof > 0] / variance
    typical = max(np.median(scores / special.chdtri(ranks, 0.5)[which]), 1)
    caps = typical * special.chdtri(ranks, 0.05 / count)[which]
    inflation = float(np.minimum(scores, caps).sum() / dof.sum())
    weights = scan.first_products / np.where(scan.spreads > 0, scan.spreads, np.inf) ** 2
    if inflation < _HARMFUL or np.count_nonzero(weights) < 3:
        return Confounding(inflation)
    first, second = halves = _halves(places, np.flatnonzero(weights))
    found = agreement(design, frame, scan.means, weights, probe, halves)
    apart = bool(places[second[0]] - places[first[-1]] >= _APART)
    present = found.z > _AGREEING and (apart or _beyond_linkage(found, len(first)))
    # The inflation is rᵀ K r / rᵀ r, whose variance under noise is 2 tr((K − I)²) / n².
    chance = (2 * found.mean_square / variance / frame.n) ** 0.5
    return Confounding(
        inflation, found.z, present, present and inflation - 1 > _BEYOND_CHANCE * chance
    )


def _beyond_linkage(found: Agreement, length: int) -> bool:
    return length >= _FEWEST_IF_CLOSE and found.correlation >= _CORRELATION_IF_CLOSE
