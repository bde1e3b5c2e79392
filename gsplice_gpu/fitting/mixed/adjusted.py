"""A trait less its polygenic effect, on which the ordinary search can select.

A polygenic effect from all the variants would take most of each signal, which its linked neighbours
share. So marginal tests leave a group's chromosome out of it. One search needs one response, so for
that it leaves out every locus that those tests find notable. That still costs some power, since
linkage reaches far. So where the trait shows no sign of structure, the search has none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ...backend import spans
from ...columns.scan import all_gains
from ...families.gaussian import Gaussian
from ...inference.leads import LeadTests, linear_lead_tests
from ...inference.marginal import corrected
from ...inference.p_values import MarginalTests, of_groups
from ...null.halves import clear_of_base
from ...null.kinship.polygenic import working_response
from ...null.kinship.ridge import Ridge, RidgeFit
from ...null.kinship.spans import HeldSpan
from ...null.kinship.structure import Genome
from ...null.wild_values import tamed
from ..problem import Problem, Settings
from ..setup import set_up
from .samples import Samples

#: A locus is a group with a smaller p-value, and its flanks. Loci may be this share of the columns.
_NOTABLE, _MOST_LEFT_OUT = 2e-3, 0.9
_FLANK, _FLANK_SHARES = 150, np.array([1 / 2000, 1 / 40])  # columns; the least and most of all
_RIVALS = 3  # loci for each group that `size` asks for
_PER_PASS = 4


class Adjusted:
    """A problem's null model, and the problem of independent samples that stands for it.

    Attributes
    ----------
    null : the mixed model of the intercept and covariates.
    trait : what that is of: y, or its ranks if it has wild values.
    axes : (axes, p), the weights of any scores of ancestry. REML would shrink a lone one too far.
    samples : with those scores as further covariates.
    problem : least squares on the adjusted trait. Its effects are in the units of y, or log odds.
    scan : the first read of that problem, with no ridge.
    scores : each group's marginal score.
    """

    def __init__(
        self,
        problem: Problem,
        genome: Genome,
        settings: Settings,
        on_sweep: Callable[[int], object],
    ) -> None:
        self._genome, self._settings, columns = genome, settings, genome.columns
        samples = Samples(problem, intercept := bool(settings.fit_intercept))
        self.draws = samples.draws
        wild = settings.guarded and not (settings.ridge or samples.cases)
        self.trait = tamed(problem.y, problem.weights) if wild else problem.y
        ridge = self._ridge(samples, genome.parts >= 0, genome.parts == 0)
        self.null = (
            ridge.logistic(problem.y, samples.eta, np.zeros(len(problem.y)))
            if samples.cases
            else ridge.linear(self.trait)
        )
        self.axes, residual = (
            np.zeros((0, len(genome.parts))),
            Gaussian(self.trait, samples.frame).probe,
        )
        if structured := genome.is_structured(samples.frame, residual):
            self.axes = genome.axes(samples.frame, residual)
        if len(self.axes):
            covariates = np.hstack([problem.covariates, columns.scores(self.axes).T])
            samples = Samples(problem := replace(problem, covariates=covariates), intercept)
        self.samples, self._plain = samples, replace(problem, family=Gaussian, y=self.trait)
        plain = replace(settings.for_evidence(), robust=settings.robust and not samples.cases)
        self._search = set_up(self._plain, plain, on_sweep).search
        self._likelihood = cache(
            lambda term: samples.likelihood(samples.rows(self._search, term), pooled=True)
        )
        self._test_each_part()
        if len(self.axes):
            structured = genome.is_structured(samples.frame, self._search.loss.fitter.family.probe)
        self._adjust(self._loci(), None if structured else 0.0)

    def _ridge(self, samples: Samples, kept: np.ndarray, outside: np.ndarray) -> Ridge:
        outsider = self._genome.typical(samples.frame, outside), ~outside
        span = HeldSpan(samples.frame.device_base, samples.backend)
        return Ridge(self._genome.columns, span, samples.precisions, self.draws, kept, outsider)

    def _errors(self, fit: RidgeFit) -> np.ndarray:
        """What `fit` leaves of the trait, scaled so that a variant outside it keeps its effect."""
        precisions = self.samples.precisions
        return fit.solved / np.where(precisions > 0, precisions, 1) / (fit.gamma or 1)

    def _test_each_part(self) -> None:
        """To leave a part out of the polygenic effect is to add its BLUP back, at that scale. A
        group in several parts is tested on the trait itself."""
        genome, frame, terms = self._genome, self.samples.frame, self._search.terms
        low, high = (
            own.reduceat(genome.parts[terms.groups.columns], terms.groups.starts[:-1])
            for own in (np.minimum, np.maximum)
        )
        parts = np.where(high > low, genome.count, low)[terms.labels]
        residuals = self._errors(self.null) + genome.by_part(self.null.weights)
        self._residuals = residuals = clear_of_base(frame, residuals)
        self._inflation = genome.inflation(frame, residuals)
        inflations = [self._inflation] * genome.count
        if parts.max() == genome.count:
            residuals = np.vstack([residuals, self._search.loss.fitter.family.probe])
            inflations.append(genome.inflation(frame, residuals[-1:]))
        ranked = [self._search.loss.null.adjusted(own) for own in residuals]
        tested = np.array(
            [r if r is not None else own for r, own in zip(ranked, residuals, strict=True)]
        )
        tested, self._statistics = clear_of_base(frame, tested), np.zeros(len(terms))
        tested /= np.sqrt(tested**2 @ frame.weights * inflations + 1e-300)[:, None]
        for span in spans(len(tested), _PER_PASS):
            gains = all_gains(
                self._search.loss.scan, frame.backend.upload(tested[span] * frame.weights)
            )
            own = np.flatnonzero((parts >= span.start) & (parts < span.stop))
            self._statistics[own] = self.samples.n * gains[parts[own] - span.start, own]
        self.scores = self._statistics[: len(terms.groups)]

    def _tests(self, statistics: np.ndarray) -> MarginalTests:
        samples = self.samples
        return MarginalTests(statistics, samples.n, samples.n - len(samples.frame.base))

    def tests(self) -> MarginalTests:
        """Of every term."""
        assert self.problem.null is not None
        return self._tests(corrected(self._statistics.copy(), self._search, self.problem.null))

    def _loci(self) -> np.ndarray:
        """Which columns are at or near a notable group."""
        from scipy.ndimage import minimum_filter1d  # which a small study need not load

        terms, ranks, index = self._search.terms, self._search.loss.scan.ranks, self._plain.index
        log_p = of_groups(self._tests(self._statistics), terms, ranks).log_p(ranks[: len(index)])
        log_p = np.nan_to_num(log_p)
        fewest = min(_RIVALS * (self._settings.size or 1), len(log_p))
        limit = max(np.log(_NOTABLE), np.sort(log_p)[fewest - 1])
        log_p[list(self._plain.forced)] = log_p.min()
        least = np.ones(len(self._genome.parts))
        np.minimum.at(least, index.columns, np.repeat(log_p, index.sizes))
        sequence = self._genome.sequence
        width = 2 * int(np.clip(_FLANK, *_FLANK_SHARES * len(least))) + 1
        least = minimum_filter1d(least[np.argsort(sequence)], width)[sequence]
        return least <= min(limit, np.quantile(least, _MOST_LEFT_OUT))

    def _adjust(self, loci: np.ndarray, ratio: float | None) -> None:
        samples, frame = self.samples, self.samples.frame
        response, curvature = (
            working_response(self.trait, samples.eta) if samples.cases else (self.trait, None)
        )
        self.curvature: np.ndarray | None = curvature
        fit = self._ridge(samples, ~loci, loci).linear(response, curvature, ratio)
        y = np.where(frame.weights > 0, self._errors(fit), response - fit.fixed - fit.polygenic)
        null = self._search.loss.null
        null.scale = 1 / self._genome.inflation(frame, y[None])
        if samples.cases and self._settings.robust:
            null.correction = lambda term, score, _: self._likelihood(term).share_of(score)
        self.problem = replace(self._plain, y=y, null=null)
        (self.scan,) = self._search.loss.scan.for_probes(Gaussian(y, frame).probe[None])

    def lead_tests(self, columns: np.ndarray) -> LeadTests:
        """Each against the polygenic effect of the other parts."""
        found, parts = np.zeros((3, len(columns))), self._genome.parts[columns]
        given = self._plain.design, self.samples.frame, self.scan.means
        for part in np.unique(parts):
            residual, own = self._residuals[part], parts == part
            total = self._inflation * float(self.samples.frame.weights @ residual**2)
            found[:, own] = linear_lead_tests(*given, columns[own], residual, total)
        return LeadTests(*found)
