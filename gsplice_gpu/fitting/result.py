"""A solution with what is needed to describe it: its tables, and its warnings."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.groups import GroupIndex
from ..families.family import FAMILIES
from ..inference.credible_sets import CredibleMember
from ..inference.inflation import inflation, inflation_notes, score_ratios
from ..inference.marginal import MarginalTests
from .problem import Settings
from .solution import Solution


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

    @property
    def labels(self) -> np.ndarray:
        return self.index.labels[self.solution.groups]

    @property
    def size(self) -> int:
        """The number of groups chosen, without those always included."""
        return len(self.solution.groups) - len(self.forced)

    def coef(self) -> np.ndarray:
        """A coefficient for every column of X; for several linear predictors, a row of them."""
        return self.solution.coefficients.spread(self.n_columns)

    def by_feature(self, count: int) -> np.ndarray:
        """`coef`, with a first axis for each of `count` features that splines expanded."""
        return np.stack(np.split(self.coef(), count))

    def summary(self) -> pd.DataFrame:
        groups = self.solution.groups
        return pd.DataFrame(
            {
                "group": self.labels,
                "size": self.index.sizes[groups],
                "rank": self.solution.ranks[groups],
                "importance": self.solution.importance,
                "always_included": np.isin(groups, self.forced),
                "lead": None if self.leads is None else list(self.leads),
                "explained": np.nan if self.solution.shares is None else self.solution.shares,
            }
        )

    def minus_log10_p(self) -> np.ndarray:
        """Of every group's marginal test; NaN for a group that cannot be tested."""
        tests = self.solution.tests or MarginalTests(self.solution.scores)
        return -tests.log_p(self.solution.dof) / np.log(10) + 0.0

    def group_tests(self) -> pd.DataFrame:
        solution, minus_log10_p = self.solution, self.minus_log10_p()
        statistics = solution.tests.statistics if solution.tests else solution.scores
        return pd.DataFrame(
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
        left += ", on the mixed model's scale" * self.settings.mixed
        return (
            f"The selected groups explain {self.explained:.1%} of the "
            f"{self.measure}{left}. That is an in-sample figure: expect less in new samples."
        )

    @property
    def significance(self) -> float:
        """The −log10 p that one of all the groups' tests exceeds by chance, at the error rate."""
        return -np.log10(self.settings.error_rate / max(int((self.solution.ranks > 0).sum()), 1))

    @property
    def inflation(self) -> float:
        return inflation(score_ratios(self.solution.scores, self.solution.dof))

    @property
    def cautions(self) -> tuple[str, ...]:
        """What the user should be warned of. The paper's functions promise no error rate."""
        notes = self.solution.notes
        if self.settings.paper:
            return notes
        advise_mixed = FAMILIES[self.family].mixed and self.solution.heritability is None
        ratios = score_ratios(self.solution.scores, self.solution.dof)
        return notes + inflation_notes(ratios, advise_mixed)

    def warn(self, stacklevel: int) -> None:
        for note in self.cautions:
            warnings.warn(note, UserWarning, stacklevel=stacklevel + 1)


def credible_table(
    members: list[CredibleMember], index: GroupIndex, leads: list[Any]
) -> pd.DataFrame:
    """A row for each member of a credible set. `leads` names their lead columns."""
    signals, groups = (np.array([member[at] for member in members], int) for at in (0, 1))
    probabilities = np.array([member.probability for member in members], float)
    labels = {"signal": index.labels[signals], "group": index.labels[groups]}
    return pd.DataFrame({**labels, "probability": probabilities, "lead": leads})
