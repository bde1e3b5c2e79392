"""A solution with what is needed to describe it: its tables, and its warnings."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.groups import GroupIndex
from ..data.terms import FORMS
from ..families.family import FAMILIES
from ..inference.confounding import Confounding
from ..inference.inflation import inflation, inflation_notes, score_ratios
from ..inference.leads import Z_95, LeadTests
from ..inference.p_values import MarginalTests
from .problem import Settings
from .solution import Solution

_LARGEST_LOG = 700  # a ratio for one unit of a tiny column may not fit in a float


@dataclass(frozen=True)
class Result:
    """A solution, with what is needed to describe it. It holds nothing of X."""

    solution: Solution
    index: GroupIndex
    forced: tuple[int, ...]
    settings: Settings
    family: str
    n_columns: int
    location: str
    leads: tuple[Any, ...] | None = None  # the names of `solution.leads`
    alleles: tuple[str, ...] | None = None  # those that they count, if they are variants

    @property
    def labels(self) -> np.ndarray:
        return self.index.labels[self.solution.groups]

    @property
    def size(self) -> int:
        """The number of groups chosen, without those always included."""
        return len(self.solution.groups) - len(self.forced)

    def screened_by(self, evidence: Confounding) -> Result:
        return replace(self, solution=replace(self.solution, screening=evidence))

    def coef(self) -> np.ndarray:
        """A coefficient for every column of X; for several linear predictors, a row of them."""
        return self.solution.coefficients.spread(self.n_columns)

    def by_feature(self, count: int) -> np.ndarray:
        """`coef`, with a first axis for each of `count` features that splines expanded."""
        return np.stack(np.split(self.coef(), count))

    def summary(self, family: str | None = None) -> pd.DataFrame:
        """`family` is the trait's own, where the fit is of its summary statistics."""
        groups, forms = self.solution.groups, self.solution.forms
        tests = self.solution.lead_tests or LeadTests(*np.full((3, len(groups)), np.nan))
        ratio, reach = FAMILIES[family or self.family].ratio, Z_95 * tests.errors
        bounds = {"lead_lower": tests.effects - reach, "lead_upper": tests.effects + reach}
        if ratio:
            logs = {f"lead_{ratio}_ratio": tests.effects} | bounds
            bounds = {
                name: np.exp(np.where(own < _LARGEST_LOG, own, np.nan))
                for name, own in logs.items()
            }
        rates = {"q_value": self.solution.q_values, "strict": self.solution.strict}
        return pd.DataFrame(
            {
                "group": self.labels,
                "size": self.index.sizes[groups],
                "rank": self.solution.ranks[groups],
                "importance": self.solution.importance,
                "always_included": np.isin(groups, self.forced),
                "lead": None if self.leads is None else list(self.leads),
                "explained": np.nan if self.solution.shares is None else self.solution.shares,
                "effect": np.array(FORMS, object)[0 * groups if forms is None else forms],
                "lead_allele": None if self.alleles is None else list(self.alleles),
                "lead_frequency": np.nan if self.alleles is None else self.solution.lead_means / 2,
                "lead_effect": tests.effects,
                "lead_se": tests.errors,
                "lead_p": np.exp(tests.log_p),
                **bounds,
                **(rates if self.settings.fdr else {}),
            }
        )

    def minus_log10_p(self) -> np.ndarray:
        """Of every group's marginal test; NaN for a group that cannot be tested."""
        tests = self.solution.tests or MarginalTests(self.solution.scores)
        return -tests.log_p(self.solution.dof) / np.log(10) + 0.0

    def group_tests(self) -> pd.DataFrame:
        solution, minus_log10_p = self.solution, self.minus_log10_p()
        statistics = solution.tests.statistics if solution.tests else solution.scores
        table = pd.DataFrame(
            {
                "group": self.index.labels,
                "size": self.index.sizes,
                "rank": solution.ranks,
                "statistic": np.where(np.isnan(minus_log10_p), np.nan, statistics),
                "p_value": 10**-minus_log10_p,
                "selected": np.isin(np.arange(len(self.index)), solution.groups),
                "minus_log10_p": minus_log10_p,
            }
        )
        if solution.tests and solution.tests.forms is not None:
            table["effect"] = np.array([*FORMS, None], object)[solution.tests.forms]
        return table

    @property
    def measure(self) -> str:
        return {"gaussian": "variance", "multitask": "generalised variance"}.get(
            self.family, "deviance"
        )

    @property
    def explained(self) -> float:
        """The selected groups' in-sample share of the `measure`; NaN if no loss tells it."""
        losses = self.solution.path.set_index("size")["loss"]
        if not losses.get(0, 0) > 0 or self.solution.ridge:
            return np.nan
        return 1 - losses[self.size] / losses[0]

    def fit_in_words(self) -> str:
        solution = self.solution
        if not self.size or np.isnan(self.explained):
            return ""
        others = ["the covariates"] * bool(len(solution.coefficients.covariates))
        others += ["the groups always included"] * bool(self.forced)
        left = f" left after {' and '.join(others)}" * bool(others)
        left += ", on the mixed model's scale" * (self.settings.mixed and not solution.panel_size)
        return (
            f"The selected {'group explains' if self.size == 1 else 'groups explain'} "
            f"{self.explained:.1%} of the "
            f"{self.measure}{left}. That is an in-sample figure: expect less in new samples."
        )

    def rate_in_words(self) -> str:
        if self.solution.strict is None or not self.size:
            return ""
        return (
            f"The false-discovery rate is {self.settings.fdr:g}. Of the selected groups, "
            f"{self.solution.strict.sum():,} also pass at a family-wise error rate of "
            f"{self.settings.error_rate:g}."
        )

    def heritability_in_words(self) -> str:
        solution, scale = self.solution, FAMILIES[self.family].latent_scale
        error = solution.heritability_error
        scale = "liability" if self.settings.prevalence else scale
        return (
            f"{solution.heritability:.3f}"
            + (f" (standard error {error:.3f})" if error is not None and np.isfinite(error) else "")
            + f" on the scale of {scale}" * bool(scale)
            + f"; with the selected groups in the model it is {solution.heritability_left:.3f}"
        )

    def locus_in_words(self) -> str:
        if self.solution.panel_size:
            return "the polygenic effect serves only to predict, and changes no selection"
        if (kb := self.solution.locus_kb) is None:
            return "nothing can be left out of a given kinship, so it holds each group's own locus"
        reach = f"{kb:,.0f} kb around each locus" if kb else "each notable group's own columns"
        return f"for selection, the polygenic effect leaves out {reach}"

    @property
    def significance(self) -> float:
        """The −log10 p that one of all the groups' tests exceeds by chance, at the error rate."""
        tested = int(np.count_nonzero(~np.isnan(self.minus_log10_p())))
        return -np.log10(self.settings.error_rate / max(tested, 1))

    @property
    def inflation(self) -> float:
        return inflation(score_ratios(self.solution.scores, self.solution.dof))

    @property
    def cautions(self) -> tuple[str, ...]:
        """What the user should be warned of. The paper's functions promise no error rate."""
        notes = self.solution.notes
        if self.settings.paper or not self.solution.confounded:
            return notes
        advise_mixed = FAMILIES[self.family].mixed and self.solution.heritability is None
        ratios = score_ratios(self.solution.scores, self.solution.dof)
        return notes + inflation_notes(ratios, advise_mixed)

    def warn(self, stacklevel: int) -> None:
        for note in self.cautions:
            warnings.warn(note, UserWarning, stacklevel=stacklevel + 1)
