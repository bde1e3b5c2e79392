"""What every route to a mixed model starts from: one set of samples, and its covariates."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from ...backend import Array
from ...columns.basis import Basis, orthonormalise
from ...null.kinship.plain_logistic import PlainLogistic
from ...null.kinship.polygenic import PolygenicFit, working_response
from ...null.kinship.ridge import RidgeFit
from ...search.state import Search
from ..problem import Problem
from ..setup import draws_for

F = TypeVar("F", PolygenicFit, RidgeFit)
_CERTAIN = 6.0  # log odds, of which at least half are beyond the null model's
_DOUBT = 0.1  # as if each ten such samples had one more that the effects do not move
#: Where a variant's carriers are expected to have fewer cases, its score is far from normal.
_FEW_CASES = 5.0


class Likelihood(NamedTuple):
    """A term's likelihood ratio over its score, at most 1; and the `most` its statistic can be.

    Beside other terms, a rare one's score may be far above its own. A linear model overshoots in
    all carriers of a variant with two cases, and any singleton among the others then seems to act.
    """

    share: float
    most: float

    def share_of(self, statistic: float) -> float:
        return min(self.share, self.most / max(statistic, 1e-12))


class Samples:
    """A problem, as a mixed model sees it.

    Attributes
    ----------
    frame, covariates : as for a fit with no kinship.
    precisions : the samples' weights, with a mean of 1 over those that have any.
    eta : for cases and controls, the null model's linear predictor.
    """

    def __init__(self, problem: Problem, intercept: bool) -> None:
        self.problem, self.backend = problem, problem.design.backend
        self.cases, self.n = not problem.family.quadratic, int(np.count_nonzero(problem.weights))
        (self.frame, self.covariates), self.draws = problem.frame(intercept), draws_for(problem)
        self.precisions, self.eta = self.n * self.frame.weights, np.zeros(len(problem.y))
        if self.cases:
            base = PlainLogistic(self.backend, problem.y, self.precisions, self.eta)
            self.eta = self.backend.download(base.fit(self.frame.device_base)[0])

    @cached_property
    def _beside_the_null(self) -> tuple[PlainLogistic, float]:
        """Regressions with its predictor as the offset; and the samples' total variance there."""
        y, precisions = self.problem.y, self.precisions
        variance = float(precisions @ working_response(y, self.eta)[1])
        return PlainLogistic(self.backend, y, precisions, self.eta), variance

    def unseparated(self, fit_of: Callable[[np.ndarray], F]) -> F:
        """The fit of the cases and controls. If its fixed effects make some of them all but
        certain, those keep a share of the null model's doubt, which bounds the effects."""
        fit, y = fit_of(self.problem.y), self.problem.y
        certain = (abs(fit.fixed) > _CERTAIN) & (abs(fit.fixed - self.eta) > _CERTAIN / 2)
        certain &= self.precisions > 0
        if not certain.any():
            return fit
        return fit_of(y + certain * _DOUBT * (special.expit(self.eta) - y))

    def basis(
        self, block: Array, sums: np.ndarray | None = None
    ) -> tuple[Array, Basis, np.ndarray]:
        """Orthonormal rows for (k, n) columns, or for some `sums` of them, clear of the base; their
        `Basis`, and places."""
        block = block if sums is None else self.backend.upload(sums) @ block
        valid = self.backend.upload(np.ones((1, block.shape[0]), bool))
        basis = orthonormalise(self.frame, block[None, ...], valid)
        kept = np.flatnonzero(self.backend.download(basis.strength)[0])
        return self.backend.take(basis.rows[0, ...], kept), basis, kept

    def rows(self, search: Search, term: int) -> Array:
        """Those of `basis`, for one term."""
        columns, sums = search.terms.spanning([term])
        return self.basis(
            self.problem.design.gather(columns, search.loss.scan.means[columns]), sums
        )[0]

    def likelihood(self, rows: Array, pooled: bool = False) -> Likelihood:
        """For cases and controls: the rows' likelihood ratio beside their score.

        The score is too lenient for rare variants when cases are few. Both hold the null model's
        predictor fixed. If `pooled`, the score gives every sample the mean variance, which is
        too little for a variant that is common where cases are.
        """
        regression, variance = self._beside_the_null
        gradient, step = regression.scores(rows)
        # Where the rows separate the classes the fit stops short, which errs on the safe side.
        ratio, score = regression.fit(rows, harmless=np.inf)[1], gradient @ step
        if pooled:
            ratio, score = min(ratio, score), gradient @ gradient / variance
        squares = self.backend.xp.sum(rows * rows, axis=0) / max(rows.shape[0], 1)
        kurtosis = self.backend.download(squares**2 @ self.frame.device_weights)  # n / carriers
        rare = variance < _FEW_CASES * float(kurtosis)
        return Likelihood(
            float(np.clip(ratio / max(score, 1e-12), 0, 1)), ratio if rare else np.inf
        )
