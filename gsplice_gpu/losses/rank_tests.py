"""The test of an active term under least squares, when errors are not normal or variants rare.

A surrogate for y judges entries. It cannot judge removals, since a false term keeps its outlier
through the fitted values. So each is tested on the working residuals of the model without it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backend import Array, spans
from ..families.family import Family
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import drop_costs, effects, lost_directions
from ..null.model import NullModel
from ..null.variances import Variances
from ..search.criteria import Criterion

#: There is no doubt of an effect this many times its penalty, apart from what it earns on samples
#: that it moves by a standard deviation. Beyond so many samples the factor falls toward the second.
CLEAR, _CLEAR_AT_LAST, _MANY_SAMPLES = 2.0, 1.1, 3000
#: More again, for a linear model of few cases, or an effect on samples in the others' tails.
_IF_ODD = 3.0


class RankTests:
    """`trait` is the family of y itself, and `spread` that of `NullModel.spread`."""

    def __init__(
        self, null: NullModel, trait: Family, spread: Array | None, criterion: Criterion
    ) -> None:
        self._null, self._trait, self._spread, self._criterion = null, trait, spread, criterion
        self._backend = trait.frame.backend

    def margins(self, fit: Fit, active: Sequence[int], variances: Variances | None) -> np.ndarray:
        """By how much each beats its penalty; inf where there is no doubt that it does."""
        own, odd = np.ones(len(active)), np.zeros(len(active), bool)
        if variances:
            own = variances.shares(
                active, lambda: self._tested(self._residuals_without(fit, [()])[0][0, :])
            )
            odd = (own < variances.of_copies) | variances.with_gaps(np.array(active))
        needed = self._criterion.refunds(fit.groups, active) / own
        plain = (
            fit.family is self._trait
            and not self._null.correction
            and not odd.any()
            and own.min() == 1
        )
        found = np.full(len(active), np.inf)
        if not (plain and self._stands_as_it_is(fit, active)):
            doubted = self._in_doubt(fit, active, needed * _IF_ODD ** (odd | self._null.overstates))
            if doubted.any():
                listed = np.array(active)[doubted].tolist()
                found[doubted] = self._score_margins(fit, listed, needed[doubted])
        return found

    def _residuals_without(self, fit: Fit, leaving: Sequence[Groups]) -> tuple[Array, np.ndarray]:
        """Of y itself, for a fit of any surrogate; and the coefficients, in y's units."""
        plain, removed = self._trait, effects(fit, leaving)
        changes = fit.working.rows.combine(removed, rough=fit.working.divided)
        fitted, factor = fit.predictor() - changes, 1.0
        if fit.family is not plain:
            factor = fit.family.unit / plain.unit
            on_base = self._backend.upload(fit.family.base_coef) @ plain.frame.device_base
            fitted = factor * fitted + on_base / plain.unit
        return plain.device_probe - fitted, factor * (fit.coef - removed)

    def _in_doubt(self, fit: Fit, active: Sequence[int], needed: np.ndarray) -> np.ndarray:
        """Which active groups are near what is `needed`, but for samples that they move far."""
        working, xp, weights = fit.working, fit.xp, fit.working.frame.device_weights
        doubt = 1.0 if self._null.correction else min(_MANY_SAMPLES / fit.family.n, 1)
        factor = _CLEAR_AT_LAST + doubt * (CLEAR - _CLEAR_AT_LAST)
        costs, needed = drop_costs(fit, active), factor * needed
        clear = np.flatnonzero(self._statistics(costs / fit.deviance) > needed)

        coef = np.zeros((len(clear), working.size))
        for row, own in zip(
            coef, (working.slots([active[at]]) for at in clear.tolist()), strict=True
        ):
            row[own] = fit.coef[own]
        heaviest = fit.family.n * working.frame.weights.max()
        reaching = heaviest * working.rows.bounds(coef) ** 2 >= fit.deviance
        clear, coef = clear[reaching], coef[reaching]

        def on_far_samples(span: slice) -> np.ndarray:
            squares = working.rows.combine(coef[span], rough=True) ** 2 * weights
            far = xp.where(fit.family.n * squares < fit.deviance, 0.0, squares)
            return self._backend.download(xp.sum(far, axis=1))

        batches = list(spans(len(clear), self._backend.block_bytes // (16 * weights.shape[0])))
        far = self._backend.map(on_far_samples, batches, len(clear) * weights.shape[0])
        costs[clear] = np.maximum(costs[clear] - np.concatenate([costs[:0], *far]), 0)
        return self._statistics(costs / fit.deviance) <= needed

    def _stands_as_it_is(self, fit: Fit, active: Sequence[int]) -> bool:
        """Whether residuals look normal even without the weakest group, which may hide outliers."""
        margins = self._statistics(drop_costs(fit, active) / fit.deviance)
        weakest = active[int(np.argmin(margins - self._criterion.refunds(fit.groups, active)))]
        left = self._residuals_without(fit, [(), (weakest,)])[0]
        return fit.deviance <= fit.family.floor or all(
            self._null.accepts(left[row, :]) for row in (0, 1)
        )

    def _statistics(self, gains: np.ndarray) -> np.ndarray:
        """The fall in −2 log likelihood for each of `gains`, given as shares of the deviance after
        them."""
        return self._criterion.scale * self._trait.n * np.log1p(gains)

    def _score_margins(self, fit: Fit, active: Sequence[int], needed: np.ndarray) -> np.ndarray:
        """By how much each active group beats its penalty, on the working residuals without it."""
        working, backend, weights = fit.working, self._backend, fit.working.frame.device_weights
        size, gains = backend.block_bytes // (8 * weights.shape[0]), {}
        for number, own in working.by_block(active).items():
            part = fit.parts[number]
            for batch in (own[span] for span in spans(len(own), size)):
                left, coefs = self._residuals_without(fit, [(group,) for group in batch])
                each = [left[row, :] for row in range(len(batch))]
                scores = fit.xp.stack(backend.map(self._tested, each, len(each) * weights.shape[0]))
                products = working.rows.correlate(scores * weights, part.slots, working.divided)
                gradients = products - (coefs * working.penalty)[:, part.slots]
                coordinates = part.root.times(gradients.T).T
                totals = backend.download(scores**2 @ weights) + coefs**2 @ working.penalty
                for row, (group, z) in enumerate(zip(batch, coordinates, strict=True)):
                    along = z @ lost_directions(fit, part, (group,))[0]
                    explained, gain = z @ z, along @ along
                    gain *= fit.share(len(part.slots))
                    gains[group] = gain / max(totals[row] - explained, 1e-12 * totals[row])
        statistics = self._statistics(np.array([gains[group] for group in active]))
        if self._null.correction:
            statistics *= self._null.corrections(working, active, statistics, needed)
        return statistics - needed

    def _tested(self, residual: Array) -> Array:
        if self._spread is None and self._null.accepts(residual):
            return residual
        return self._null.working(residual, self._spread)
