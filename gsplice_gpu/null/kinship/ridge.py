"""The polygenic effect as a ridge regression on X's standardised columns, with no kinship matrix.

It takes only products with X. With P projecting the fixed effects out and D the precisions, REML
and the BLUP both follow from Lanczos's method on A = P D^½ K D^½ P. The log determinant comes from
random vectors, which are the same at every run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ...backend.convergence import stopped_short
from ...backend.progress import step_progress
from ...families.newton import Point, Step, newton
from ..draws import SEED, Draws
from .effects import is_rounding, least
from .lanczos import Lanczos
from .polygenic import LONGEST_STEP, SteadyRatio, working_response
from .spans import Span
from .standardised import Standardised

#: Residuals, as a share of the vector: for the trait's solve, and for a mean.
_SOLVED, _ESTIMATED = 5e-3, 5e-2
_FEWEST_STEPS, _MOST_STEPS = 4, 300
#: One random vector adds as much error to the heritability as sampling does, which is at most about
#: 300 / n. This over n² of them keep it to 0.007.
_PROBES, _MOST_PROBES = 2e9, 24
_ROUNDS, _SETTLED = 12, 0.1  # of quasi-likelihood; and the last step in the log odds


class RidgeFit(NamedTuple):
    """Vectors are (n,), on the host. Fitted values are also for the rows with no precision.

    Attributes
    ----------
    response, ratio, coef, fixed : as for a `PolygenicFit`.
    curvature : of a working response, or None.
    solved : V⁻¹ times what the fixed effects leave.
    weights, polygenic : the BLUP, as a weight (p,) for each centred column, and its values.
    gamma : xᵀ V⁻¹ x for the `outsider` x, if there was one.
    """

    response: np.ndarray
    ratio: float
    curvature: np.ndarray | None
    coef: np.ndarray
    fixed: np.ndarray
    solved: np.ndarray
    weights: np.ndarray
    polygenic: np.ndarray
    gamma: float


@dataclass(frozen=True)
class Ridge:
    """A mixed model with the fixed effects `span`, and a kinship from the columns.

    Attributes
    ----------
    precisions : (n,), the samples' weights, with a mean of 1 over those that have any.
    variances : (p,), of each column's effect, where 1 is an even share and 0 leaves it out.
    outsider : a vector of samples, and the columns that its kinship keeps. They share no linkage.
    """

    columns: Standardised
    span: Span
    precisions: np.ndarray
    draws: Draws
    variances: np.ndarray
    outsider: tuple[np.ndarray, np.ndarray] | None = None

    def linear(
        self, y: np.ndarray, curvature: np.ndarray | None = None, ratio: float | None = None
    ) -> RidgeFit:
        """At `ratio`, or else by REML. A working response has `curvature`, and a known scale."""
        known = curvature is not None
        precisions = self.precisions if curvature is None else self.precisions * curvature
        backend, used = self.columns.backend, precisions > 0
        xp, free = backend.xp, int(used.sum()) - self.span.count
        weights, response = backend.upload(precisions), backend.upload(y[None])
        roots = xp.sqrt(weights)
        inverse = xp.where(roots > 0, 1 / xp.where(roots > 0, roots, 1.0), 0.0)

        def projected(coordinates: Array) -> Array:
            return coordinates - roots * self.span.fit(coordinates * inverse, weights, True)[1]

        left = y - backend.download(self.span.fit(response, weights)[1])[0]
        left *= not is_rounding(left, y, used)
        ratio = ratio if left[used].any() and free >= 2 else 0.0
        count = int(np.clip(np.ceil(_PROBES / used.sum() ** 2), 1, _MOST_PROBES)) * (ratio is None)
        signs, rng = np.zeros((count, len(y))), np.random.default_rng(SEED)
        if count:
            signs[:, self.draws.order(used)] = rng.choice([-1.0, 1.0], (count, int(used.sum())))
        others = np.vstack(
            [signs, *([np.sqrt(precisions) * self.outsider[0]] if self.outsider else [])]
        )
        starts = roots * backend.upload(left[None])
        if len(others):
            starts = xp.concat([starts, projected(backend.upload(others))])
        chains = [Lanczos(backend, starts[row, :]) for row in range(starts.shape[0])]
        trait, probes = chains[0], chains[1 : count + 1]

        def criterion(ratio: float) -> float:
            form = trait.mean_inverse(ratio)
            determinant = free * np.mean([probe.mean_log(ratio) for probe in probes])
            return float(determinant + (trait.length**2 * form if known else free * np.log(form)))

        tau = ratio or 0.0
        if ratio != 0:
            with step_progress("Polygenic effect") as advance:
                for tau in self._steps(chains, roots, projected, criterion, ratio):  # noqa: B007
                    advance(1)
        solved = roots * trait.solved(tau)
        blup = tau * self.columns.rough_weights(solved[None, :])[0] * self.variances
        polygenic = self.columns.scores(blup[None])[0]
        (coef,), fitted = self.span.fit(response - backend.upload(polygenic), weights)
        (fixed,), solved = backend.download_all(fitted, solved)
        gamma = chains[-1].length ** 2 * chains[-1].mean_inverse(tau) if self.outsider else np.nan
        return RidgeFit(y, tau, curvature, coef, fixed, solved, blup, polygenic, gamma)

    def _steps(
        self,
        chains: list[Lanczos],
        roots: Array,
        projected: Callable[[Array], Array],
        criterion: Callable[[float], float],
        given: float | None,
    ) -> Iterator[float]:
        """Extend the chains, of which the first is the trait's, until they serve at the ratio.

        That is given after each step.
        """
        backend, xp, masks = (
            self.columns.backend,
            self.columns.backend.xp,
            np.zeros(len(chains), int),
        )
        masks[-1] = self.outsider is not None
        variances = [self.variances, self.outsider[1]] if self.outsider else [self.variances]
        scales = self.columns.kinship_scales(np.array(variances))
        tolerances, going = [_SOLVED] + [_ESTIMATED] * (len(chains) - 1), list(range(len(chains)))
        for steps in range(1, _MOST_STEPS + 1):
            vectors = roots * xp.stack([chains[at].basis[-1, :] for at in going])
            products = roots * self.columns.times_kinship(
                vectors, backend.take(scales, masks[going])
            )
            # Projected last, or what is left of the fixed effects would grow with every step.
            left = projected(
                xp.stack([chains[at].remainder(products[row, :]) for row, at in enumerate(going)])
            )
            for row, at in enumerate(going):
                chains[at].extend(left[row, :])
            yield (ratio := given or least(criterion))
            going = [at for at, own in enumerate(chains) if own.error(ratio) > tolerances[at]]
            if not (going := going or [0] * (steps < _FEWEST_STEPS)):
                return
        stopped_short("The polygenic effect's solve")

    def logistic(self, y: np.ndarray, start: np.ndarray, offset: np.ndarray) -> RidgeFit:
        """By penalised quasi-likelihood, from the linear predictor `start`."""

        steady = SteadyRatio()

        def evaluate(eta: np.ndarray) -> Point:
            response, curvature = working_response(y, eta)
            fit_at = partial(self.linear, response - offset, curvature)
            return Point(eta, steady.fitted(fit_at, lambda fit: fit.ratio))

        def direction(point: Point) -> Step | None:
            fit = point.found
            step = np.clip(
                offset + fit.fixed + fit.polygenic - point.x, -LONGEST_STEP, LONGEST_STEP
            )
            size = np.sqrt(np.average(step**2, weights=self.precisions * fit.curvature))
            # A step from far below its optimum overshoots, if only for a rare variant's carriers.
            far = np.abs(step[self.precisions > 0]).max() > LONGEST_STEP / 2
            return Step(step, size) if size > _SETTLED or far else None

        name = "The logistic mixed model"
        return newton(
            name, evaluate(start), evaluate, direction, limit=_ROUNDS, harmless=_SETTLED
        ).found
