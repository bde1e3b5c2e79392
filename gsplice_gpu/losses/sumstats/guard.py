"""The test of a term on summary statistics, which allows for the errors in a panel's LD.

An error e in a correlation, times an active variant's z, is noise in a conditional z-score. So each
active term adds its χ² times the variance of e to that of the score.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ...data.terms import SPARSE
from ...linkage.bases import Bases
from ...linkage.blocks import Beside
from ...linkage.consistency import WINDOW
from ...linkage.model import Doubts
from ...linkage.statistics import Study
from .least_squares import Fit

_SIGNAL = 30.0  # a χ²
#: Where single variants can be selected, a whole group fails if one of them has half its χ², and
#: this much. Its other directions would only take up that variant's errors in LD, untested.
_STRONG = 60.0
_JITTER = 1e-7


class Guard:
    """Judges the panel by some `residuals` of the z-scores. An `exact` panel is the study itself.

    Attributes
    ----------
    misfits : each variant's `Consistency.excess`.
    noise : the usual misfit. It is mostly from distant LD with effects that are not selected, of
        which a whole group would add up enough to pass.
    """

    def __init__(self, study: Study, bases: Bases, residuals: np.ndarray, exact: bool) -> None:
        self._study, self._bases, self._exact = study, bases, exact
        self.misfits = study.consistency.excess(residuals)
        self.noise = 1.0 if exact else max(study.consistency.usual(residuals)[0], 1)
        # A region's misfit is put down to errors in LD, times its strongest signal.
        strongest = np.maximum.reduceat(study.z**2, np.arange(0, len(residuals), WINDOW))
        strongest = strongest.clip(_SIGNAL).repeat(WINDOW)[: len(residuals)]
        self._mismatch = (self.misfits - 1) / strongest

    def doubts(self, tested: np.ndarray, active: np.ndarray) -> Doubts:
        return self._study.linkage.doubts(tested, active, self._mismatch[active], self._exact)

    def statistics(self, fit: Fit, terms: Sequence[int]) -> np.ndarray:
        """(2, terms): each member's χ² beside the other active terms, as it is and guarded."""
        found = dict[int, tuple[float, float]]()
        for number, own in fit.fitter.members.by_block(terms).items():
            found |= zip(own, self._of_a_block(fit, number, own), strict=True)
        return np.array([found[term] for term in terms]).reshape(-1, 2).T

    def _of_a_block(self, fit: Fit, number: int, terms: list[int]) -> Iterator[tuple[float, float]]:
        part, flipped = fit.parts[number], self._study.consistency.flipped
        near = [fit.parts[at] for at in fit.fitter.members.neighbours(number)]
        variants, factors = self._bases.of(terms)
        doubts = self.doubts(variants, np.concatenate([own.variants for own in (part, *near)]))
        inside, outside = np.split(np.array(doubts), [len(part.variants)], axis=2)
        squares = np.concatenate([[], *(own.spread @ own.squares(own.coef) for own in near)])
        inside, outside = inside @ part.spread, outside @ squares
        of_active = flipped[part.variants] @ part.spread
        ends = np.cumsum(self._bases.ranks[terms])[:-1]
        for term, factor in zip(terms, np.split(factors.toarray(), ends), strict=True):
            if not len(own := np.flatnonzero(factor.any(axis=0))):
                yield 0.0, 0.0
                continue
            factor, held = factor[:, own], variants[own]
            beside = fit.fitter.beside(fit, [term] * (term in part.terms), [term])
            gradient, schur = beside.gradient, beside.schur + _JITTER * np.eye(len(factor))
            left, absolute = inside[:, own] @ part.squares(beside.coef) + outside[:, own]
            scale = 1 + left.mean()
            if len(factor) > 1:
                scale *= self.noise * self._bases.excess[term] * self.misfits[held].max()
            # It must also pass if one of its variants, or an active one, has its alleles reversed.
            of_ours, of_theirs = -factor * fit.fitter.targets[held], beside.across * beside.coef
            scores = gradient[:, None] + 2 * np.c_[0 * gradient, of_ours, of_theirs @ part.owners]
            variance = scale * schur + factor * absolute @ factor.T
            guarded = np.sum(scores * np.linalg.solve(variance, scores), axis=0)
            guarded[1:] += np.append(flipped[held], of_active)
            plain = gradient @ np.linalg.solve(schur, gradient)
            yield plain, 0.0 if self._ruled_by_one(factor, beside, plain) else guarded.min()

    def _ruled_by_one(self, factor: np.ndarray, whole: Beside, statistic: float) -> bool:
        if len(factor) == 1 or self._exact or SPARSE not in self._bases.terms.offered:
            return False
        loadings = factor.T / np.sum(factor**2, axis=1)
        information = np.sum(loadings @ whole.schur * loadings, axis=1) + _JITTER
        return np.max((loadings @ whole.gradient) ** 2 / information) > max(statistic / 2, _STRONG)
