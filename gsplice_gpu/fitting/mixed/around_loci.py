"""The adjusted trait for a kinship from X: a locus is judged beyond the rest of the genome.

A polygenic effect from all the variants would take most of each signal, which its linked neighbours
share. So marginal tests leave a group's chromosome out of it. One search needs one response, so for
that it leaves out every locus that those tests find notable. That still costs some power, since
linkage reaches far. So where the trait shows no sign of structure, the search has none.
"""

from __future__ import annotations

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from ...inference.leads import LeadTests, linear_lead_tests
from ...inference.p_values import of_groups
from ...null.halves import clear_of_base
from ...null.kinship.covariance import Covariance, MixedFit
from ...null.kinship.spans import Span
from ...null.kinship.standardised import Markers
from ...null.kinship.structure import Genome
from .adjusted import Adjusted
from .samples import Samples

_NOTABLE = 2e-3  # the p-value of a group that makes a locus
_RIVALS = 3  # loci for each group that `size` asks for
#: Of the columns: the most that one locus may be, and all of them together.
_LARGEST_LOCUS, _MOST_LEFT_OUT = 1 / 3, 0.9
_LONGEST_KB = 1e8  # beyond any chromosome, and short of the next one's places


class AroundLoci(Adjusted):
    """Scores of ancestry join its samples' covariates: REML would shrink a lone one too far."""

    def __init__(self, samples: Samples, genome: Genome) -> None:
        super().__init__(samples, samples.null_fit(Markers(genome.columns)))
        self._genome, columns = genome, genome.columns
        self._gamma = self._gamma_outside(genome.parts == 0, self.null)
        structured = genome.is_structured(samples.frame, self._residual())
        if structured and len(axes := genome.axes(samples.frame, self._residual())):
            self.samples = samples = samples.with_covariates(columns.scores(axes).T)
            structured = genome.is_structured(samples.frame, self._residual())
        self._structured = structured
        self._test_each_part()
        self._left_out = self._loci()
        self._adjust(samples.base)

    def _adjust(self, span: Span) -> None:
        samples, rest = self.samples, Markers(self._genome.columns, ~self._left_out)
        given = samples.response, samples.weights * samples.curvature
        fit = samples.linear(rest, span, *given, None if self._structured else 0.0)
        errors = self._errors(fit, self._gamma_outside(self._left_out, fit))
        inflation = self._inflation_of(errors[None])
        fixed, backend = fit.fixed, samples.backend
        if span is not samples.base:  # a major term keeps the standing that its own γ gave it
            before = map(backend.upload, (self.problem.y[None], samples.weights))
            (fixed,) = backend.download(span.fit(*before)[1])
        self._select_on(replace(samples.plain, y=fixed + errors), samples.search, fit, inflation)

    def _inflation_of(self, residuals: np.ndarray) -> float:
        """With no sign of structure, a shortfall is chance."""
        scan = self.samples.search.loss.scan
        shares = scan.explained[scan.spreads > 0] / scan.spreads[scan.spreads > 0] ** 2
        found = self._genome.inflation(
            self.samples.frame, residuals, shares.mean() if len(shares) else 0
        )
        return found if self._structured else max(found, 1.0)

    def _residual(self) -> np.ndarray:
        return self.samples.search.loss.trait.family.probe

    def _gamma_outside(self, outside: np.ndarray, fit: MixedFit) -> float:
        """That of the columns `outside`, in a model like `fit` whose kinship lacks them."""
        samples, genome = self.samples, self._genome
        others = Covariance(Markers(genome.columns, ~outside), samples.base, fit.precisions)
        typical = genome.typical(samples.frame, outside)[None]
        return float(others.forms(typical, fit.ratio, rough=True)[0])

    def _test_each_part(self) -> None:
        """To leave a part out of the polygenic effect is to add its BLUP back, at that scale. A
        group in several parts is tested on the trait itself."""
        genome, frame = self._genome, self.samples.frame
        self._by_part = genome.by_part(genome.columns.ridge_weights(self.null))
        plain = self._residual()[None]
        self._residuals = clear_of_base(frame, self._errors(self.null, self._gamma) + self._by_part)
        self._inflation = self._inflation_of(self._residuals)
        inflations = np.full(genome.count + 1, self._inflation)
        if genome.is_spanned_by(self.samples.problem.index):
            inflations[-1] = self._inflation_of(plain)
        read = self.samples.problem.design, self.samples.search
        self._test(*read, np.vstack([self._residuals, plain]), inflations, genome.parts)

    def lead_tests(self, columns: np.ndarray) -> LeadTests:
        """Each against the polygenic effect of the other parts."""
        samples, frame, parts = self.samples, self.samples.frame, self._genome.parts[columns]
        given, found = (samples.problem.design, frame, self.scan.means), np.zeros((3, len(columns)))
        share = self._gamma * frame.n / self.null.precisions.sum()
        for part in np.unique(parts).tolist():
            residual, own = self._residuals[part], columns[parts == part]
            total = self._inflation * float(frame.weights @ residual**2)
            linear = linear_lead_tests(*given, own, residual, total)
            offset = self.null.predictor - share * self._by_part[part]
            found[:, parts == part] = self._by_likelihood(own, linear, offset, self._gamma)
        return LeadTests(*found)

    def _near(self, groups: np.ndarray, kb: float | None) -> np.ndarray:
        """Which columns are within a distance of some groups; or with none, in them."""
        problem, sequence = self.samples.problem, self._genome.sequence
        columns = problem.index.columns[problem.index.places(groups)]
        if kb is None or problem.places is None:
            return np.bincount(columns, minlength=len(sequence)) > 0
        rising, own, reach = np.sort(problem.places), problem.places[columns], 1000 * kb
        ends = rising.searchsorted(own - reach), rising.searchsorted(own + reach, "right")
        starts, stops = (np.bincount(end, minlength=len(rising) + 1) for end in ends)
        return np.cumsum(starts - stops)[sequence] > 0

    def _loci(self) -> np.ndarray:
        """Which columns are at or near a notable group. This settles `locus_kb`."""
        problem, search, settings = self.samples.problem, self._search, self.samples.given[0]
        ranks = search.loss.scan.ranks
        tests = of_groups(self._as_tests(self.statistics), search.terms, ranks)
        log_p = np.nan_to_num(tests.log_p(ranks[: len(problem.index)]))
        log_p[list(problem.forced)] = -np.inf
        order = np.argsort(log_p, kind="stable")
        kb = None if problem.places is None else min(settings.locus_kb, _LONGEST_KB)
        while kb is not None and self._near(order[:1], kb).mean() > _LARGEST_LOCUS:
            kb = kb / 2 if kb > 1e-3 else None
        self.locus_kb = kb or 0.0
        count = max(np.sum(log_p < np.log(_NOTABLE)), _RIVALS * (settings.size or 1))
        counts = range(2, min(count, len(order)) + 1)
        more = bisect_right(counts, _MOST_LEFT_OUT, key=lambda k: self._near(order[:k], kb).mean())
        return self._near(order[: 1 + more], kb)
