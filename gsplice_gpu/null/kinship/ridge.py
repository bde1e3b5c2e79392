"""The polygenic effect as a ridge regression on X's standardised columns, with no kinship matrix.

It takes only products with X. With P projecting the fixed effects out and D the precisions, REML
and the BLUP both follow from Lanczos's method on A = P D^½ K D^½ P. The log determinant comes from
random vectors, which are the same at every run.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...backend.progress import step_progress
from ...families.newton import Point, Step, newton, stopped_short
from .effects import is_rounding, least
from .lanczos import Lanczos
from .polygenic import LONGEST_STEP, working_response
from .spans import Span
from .standardised import Standardised

SEED = 0x5851F42D4C957F2D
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
    response, ratio, known_scale, coef, fixed : as for a `PolygenicFit`.
    solved : V⁻¹ times what the fixed effects leave.
    weights, polygenic : the BLUP, as a weight (p,) for each centred column, and its values.
    gamma : xᵀ V⁻¹ x for the `outsider` x, if there was one.
    """

    response: np.ndarray
    ratio: float
    known_scale: bool
    coef: np.ndarray
    fixed: np.ndarray
    solved: np.ndarray
    weights: np.ndarray
    polygenic: np.ndarray
    gamma: float


@dataclass(frozen=True)
class Ridge:
    """A mixed model with the fixed effects `span`, and a kinship from the columns `kept`.

    Attributes
    ----------
    precisions : (n,), the samples' weights, with a mean of 1 over those that have any.
    kept : (p,), booleans.
    outsider : a vector of samples, and the columns that its kinship keeps. They share no linkage.
    """

    columns: Standardised
    span: Span
    precisions: np.ndarray
    kept: np.ndarray
    outsider: tuple[np.ndarray, np.ndarray] | None = None

    def linear(
        self, y: np.ndarray, curvature: np.ndarray | None = None, ratio: float | None = None
    ) -> RidgeFit:
        """At `ratio`, or else by REML. A working response has `curvature`, and a known scale."""
        known = curvature is not None
        precisions = self.precisions if curvature is None else self.precisions * curvature
        roots, used = np.sqrt(precisions), precisions > 0
        inverse, free = used / np.where(used, roots, 1), int(used.sum()) - self.span.count

        def projected(coordinates: np.ndarray) -> np.ndarray:
            return coordinates - roots * self.span.fit(coordinates * inverse, precisions, True)[1]

        left = y - self.span.fit(y[None], precisions)[1][0]
        left *= not is_rounding(left, y, used)
        ratio = ratio if left[used].any() and free >= 2 else 0.0
        count = int(np.clip(np.ceil(_PROBES / used.sum() ** 2), 1, _MOST_PROBES)) * (ratio is None)
        signs = np.random.default_rng(SEED).choice([-1.0, 1.0], (count, len(y))) * used
        others = np.vstack([signs, *([roots * self.outsider[0]] if self.outsider else [])])
        chains = list(map(Lanczos, [roots * left, *projected(others)]))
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
        weights = tau * self.columns.rough_weights(solved[None])[0] * self.kept
        polygenic = self.columns.scores(weights[None])[0]
        (coef,), (fixed,) = self.span.fit((y - polygenic)[None], precisions)
        gamma = chains[-1].length ** 2 * chains[-1].mean_inverse(tau) if self.outsider else np.nan
        return RidgeFit(y, tau, known, coef, fixed, solved, weights, polygenic, gamma)

    def _steps(
        self,
        chains: list[Lanczos],
        roots: np.ndarray,
        projected: Callable[[np.ndarray], np.ndarray],
        criterion: Callable[[float], float],
        given: float | None,
    ) -> Iterator[float]:
        """Extend the chains, of which the first is the trait's, until they serve at the ratio.

        That is given after each step.
        """
        masks = [self.kept] * len(chains)
        masks[-1] = self.outsider[1] if self.outsider else self.kept
        tolerances, going = [_SOLVED] + [_ESTIMATED] * (len(chains) - 1), list(range(len(chains)))
        for steps in range(1, _MOST_STEPS + 1):
            weights = self.columns.rough_weights(roots * [chains[at].basis[-1] for at in going])
            products = roots * self.columns.scores(weights * [masks[at] for at in going])
            # Projected last, or what is left of the fixed effects would grow with every step.
            left = [chains[at].remainder(row) for at, row in zip(going, products, strict=True)]
            for at, row in zip(going, projected(np.array(left)), strict=True):
                chains[at].extend(row)
            yield (ratio := given or least(criterion))
            going = [at for at, own in enumerate(chains) if own.error(ratio) > tolerances[at]]
            if not (going := going or [0] * (steps < _FEWEST_STEPS)):
                return
        stopped_short("The polygenic effect's solve")

    def logistic(self, y: np.ndarray, start: np.ndarray, offset: np.ndarray) -> RidgeFit:
        """By penalised quasi-likelihood, from the linear predictor `start`."""

        def evaluate(eta: np.ndarray) -> Point:
            response, curvature = working_response(y, eta)
            return Point(eta, (self.linear(response - offset, curvature), curvature))

        def direction(point: Point) -> Step | None:
            fit, curvature = point.found
            step = np.clip(
                offset + fit.fixed + fit.polygenic - point.x, -LONGEST_STEP, LONGEST_STEP
            )
            size = np.sqrt(np.average(step**2, weights=self.precisions * curvature))
            return Step(step, size) if size > _SETTLED else None

        name = "The logistic mixed model"
        return newton(name, evaluate(start), evaluate, direction, limit=_ROUNDS).found[0]
