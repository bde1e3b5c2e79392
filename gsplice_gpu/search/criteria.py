"""Criteria: the −2 log likelihood of a set of groups plus a penalty for their ranks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, islice
from math import fsum, lgamma, log
from typing import Self

import numpy as np
from scipy import special

from ..data.terms import Terms
from .loss import Groups, Likelihood

_FEW_PENALTIES = 3000  # which take a few milliseconds
_SAME_LEVEL = 0.1  # a change in the number of signals, which moves a penalty by 0.2


@dataclass(frozen=True)
class Dimensions:
    """The counts that criteria depend on. Groups and columns are counted by rank.

    Attributes
    ----------
    ranks : for each term, or 0 for one that can never be chosen or is always in the model.
    n : the number of rows with a positive weight.
    dof : the residual degrees of freedom of the model with no chosen group.
    room : the largest total rank that a model may have.
    """

    terms: Terms
    ranks: np.ndarray
    n: int
    dof: int
    room: int

    @cached_property
    def listed(self) -> list[int]:
        """`ranks`, for looking up a few."""
        return self.ranks.tolist()

    @cached_property
    def kinds(self) -> np.ndarray:
        return self.terms.kinds(self.ranks)

    @cached_property
    def n_terms(self) -> int:
        return int(np.count_nonzero(self.ranks))

    @cached_property
    def n_groups(self) -> int:
        return int(np.count_nonzero(np.bincount(self.terms.labels, self.ranks)))

    @cached_property
    def levels(self) -> np.ndarray:
        """The distinct positive kinds."""
        return np.flatnonzero(np.bincount(self.kinds)[1:]) + 1

    @cached_property
    def log_p(self) -> float:
        return log(max(int(self.ranks.sum()), 2))

    @cached_property
    def log_log_n(self) -> float:
        return log(log(max(self.n, 3)))

    def paper_max_size(self) -> int:
        """T_max = round(n / (p_min log p)), within 1 … J."""
        if not self.n_groups:
            return 0
        least = self.levels[0] // self.terms.stride
        return min(max(round(self.n / (least * self.log_p)), 1), self.n_groups)

    def paper_threshold(self, size: int) -> float:
        """π_T = 0.1 T p_max log p log log n / n."""
        return 0.1 * size * int(self.ranks.max()) * self.log_p * self.log_log_n / self.n


class Criterion:
    """A penalty of `rate` for each column. With the default of 0 it is the loss alone.

    `scale` is the null model's factor on −2 log likelihood.
    """

    def __init__(
        self, family: Likelihood, dimensions: Dimensions, rate: float = 0.0, scale: float = 1.0
    ) -> None:
        self.family, self.dimensions, self.rate, self.scale = family, dimensions, rate, scale
        self._stride = dimensions.terms.stride

    def neg2_log_likelihood(self, deviance: float) -> float:
        return self.scale * self.family.neg2_log_likelihood(deviance)

    def at(self, signals: int) -> Self:
        """The criterion by which to judge a model of so many terms: this one, unless its level
        depends on their number."""
        return self

    def entry_penalties(self, kinds: np.ndarray, used: int) -> np.ndarray:
        """The penalty for one more group, of each of `kinds`, on a model of total rank `used`."""
        return self.rate * (kinds // self._stride)

    def penalty(self, kinds: np.ndarray) -> float:
        """The penalty for a set of groups of these positive kinds."""
        return self.rate * float((kinds // self._stride).sum())

    def penalty_of(self, groups: Groups) -> float:
        """It is inf for a model that is not allowed."""
        listed = np.fromiter(groups, int, len(groups))
        if self.dimensions.terms.clash(listed):
            return np.inf
        return self.penalty_if_room(self.dimensions.kinds[listed])

    def penalty_if_room(self, kinds: np.ndarray) -> float:
        """The same for terms of these kinds, which may be 0, where no group has two forms."""
        too_large = (kinds // self._stride).sum() > max(self.dimensions.room, 0)
        return np.inf if too_large else self.penalty(kinds[kinds > 0])

    def value(self, deviance: float, groups: Groups) -> float:
        return self.neg2_log_likelihood(deviance) + self.penalty_of(groups)

    def marginals(self, groups: Groups, kinds: np.ndarray) -> np.ndarray:
        """What one more term of each of `kinds` would add to the penalty for `groups`."""
        held = self.dimensions.kinds[list(groups)]
        held = held[held > 0]
        return np.array([self.penalty(np.append(held, kind)) for kind in kinds]) - self.penalty(
            held
        )

    def refunds(self, groups: Groups, active: Sequence[int]) -> np.ndarray:
        """What each of `active` would take off the penalty for `groups`, by leaving."""
        held, kinds = self.dimensions.kinds[list(groups)], self.dimensions.kinds[list(active)]
        (levels, which), held = np.unique(kinds, return_inverse=True), held[held > 0]
        without = [self.penalty(np.delete(held, np.argmax(held == kind))) for kind in levels]
        return (self.penalty(held) - np.array(without))[which]

    def growth(self, used: int) -> float:
        """The share by which penalties rise with each column beyond a total rank of `used`."""
        return 0.0

    def thresholds(self, deviance: float, groups: Groups) -> np.ndarray:
        """By kind, the fall in deviance at which another group pays its penalty; inf if it cannot
        enter."""
        dimensions, every = self.dimensions, self.dimensions.levels
        used = sum(map(dimensions.listed.__getitem__, groups))
        levels = every[: every.searchsorted((dimensions.room - used + 1) * self._stride)]
        table = np.full(every[-1] + 1 if len(every) else 1, np.inf)
        table[levels] = self.family.break_even(
            deviance, self.entry_penalties(levels, used) / self.scale
        )
        return table


class ExtendedBic(Criterion):
    """BIC plus 2 log (J choose T): Chen and Chen's extended BIC with γ = 1."""

    def penalty(self, kinds: np.ndarray) -> float:
        total = self.dimensions.n_terms
        size = min(len(kinds), total)
        log_choose = lgamma(total + 1) - lgamma(size + 1) - lgamma(total - size + 1)
        return super().penalty(kinds) + 2 * log_choose


class Calibrated(Criterion):
    """Penalises each term by what noise of its rank earns with its share of `error_rate`."""

    def __init__(
        self, family: Likelihood, dimensions: Dimensions, error_rate: float, scale: float = 1.0
    ) -> None:
        super().__init__(family, dimensions, scale=scale)
        self._levels = error_rate * dimensions.terms.shares(dimensions.ranks)
        self._entries: dict[tuple[int, int], np.ndarray] = {}  # `kinds` always heads `levels`
        # By kind and the rank before them: the penalties for 0, 1, 2 … terms of that kind.
        self._totals: dict[tuple[int, int], tuple[float, ...]] = {}

    def _quantiles(self, kinds: np.ndarray, used: np.ndarray | int) -> np.ndarray:
        (ranks, forms), dof = np.divmod(kinds, self._stride), np.asarray(self.dimensions.dof - used)
        return self.family.noise_quantile(ranks, dof, self._levels[forms])

    def entry_penalties(self, kinds: np.ndarray, used: int) -> np.ndarray:
        if (used, len(kinds)) not in self._entries:
            self._entries[used, len(kinds)] = self._quantiles(kinds, used)
        return self._entries[used, len(kinds)]

    def marginals(self, groups: Groups, kinds: np.ndarray) -> np.ndarray:
        """A term of low rank also raises the penalties after it. In a large model it is quicker,
        and nearly the same, to take it as the last."""
        dimensions, ranks = self.dimensions, kinds // self._stride
        used = np.minimum(dimensions.ranks[list(groups)].sum(), dimensions.room - ranks)
        found, fits = self._quantiles(kinds, used), used < dimensions.room - ranks
        if len(groups) * len(kinds) <= _FEW_PENALTIES:
            found[fits] = super().marginals(groups, kinds[fits])
        return found

    def growth(self, used: int) -> float:
        return self.family.logarithmic / max(self.dimensions.dof - used, 1)

    def score_penalty(self, group: int) -> float:
        """What a noise group's Rao statistic exceeds with the same probability."""
        rank, form = divmod(self.dimensions.kinds[group], self._stride)
        return float(special.chdtri(rank, self._levels[form]))

    def penalty(self, kinds: np.ndarray) -> float:
        # Taking the groups by rising rank makes the penalty a function of the set.
        counts, before, found = np.bincount(kinds), 0, list[float]()
        short, new = [], list[tuple[int, int]]()
        for kind in counts.nonzero()[0].tolist():
            count, rank = counts.item(kind), kind // self._stride
            if count < len(totals := self._totals.get((kind, before), (0.0,))):
                found.append(totals[count])
            else:
                short.append(((kind, before), totals, count + 1 - len(totals)))
                new += [(kind, before + at * rank) for at in range(len(totals) - 1, count)]
            before += count * rank
        values = iter(self._quantiles(*np.array(new).T).tolist() if new else ())
        for key, totals, count in short:
            later = tuple(accumulate(islice(values, count), initial=totals[-1]))
            self._totals[key] = totals[:-1] + later
            found.append(later[-1])
        return fsum(found)


class FalseDiscovery(Calibrated):
    """Beside k signals, a term has k + 1 times its share of the `rate`, as in Benjamini and
    Hochberg's procedure. The level stays fixed while the number of `signals` changes little.

    Effects that are left out add to the other terms' statistics. So penalties are multiplied by an
    `inflation`, but never to above that of a first term.
    """

    def __init__(
        self,
        family: Likelihood,
        dimensions: Dimensions,
        rate: float,
        scale: float = 1.0,
        inflation: float = 1.0,
        signals: int = 0,
    ) -> None:
        super().__init__(family, dimensions, rate, scale)
        self._given, self._inflation, self._signals = (rate, scale), inflation, signals
        self._lenient = np.minimum(self._levels * (signals + 1), rate)

    def at(self, signals: int) -> Self:
        if abs(signals - self._signals) <= _SAME_LEVEL * self._signals:
            return self
        return type(self)(self.family, self.dimensions, *self._given, self._inflation, signals)

    def _quantiles(self, kinds: np.ndarray, used: np.ndarray | int) -> np.ndarray:
        (ranks, forms), dof = np.divmod(kinds, self._stride), np.asarray(self.dimensions.dof - used)
        lenient = self.family.noise_quantile(ranks, dof, self._lenient[forms])
        return np.minimum(self._inflation * lenient, super()._quantiles(kinds, used))

    def score_penalty(self, group: int) -> float:
        rank, form = divmod(self.dimensions.kinds[group], self._stride)
        lenient = float(special.chdtri(rank, self._lenient[form]))
        return min(self._inflation * lenient, super().score_penalty(group))

    def q_values(self, terms: Sequence[int], statistics: np.ndarray) -> np.ndarray:
        """The least rate at which each of a model's terms would pass, from its χ² beside the
        others."""
        rate, kinds = self._given[0], self.dimensions.kinds[list(terms)]
        ranks, forms = np.divmod(kinds, self._stride)
        first, later = (
            special.chdtrc(ranks, np.maximum(statistics, 0) / factor) * rate / self._levels[forms]
            for factor in (1, self._inflation)
        )
        order = np.argsort(later, kind="stable")
        each = np.minimum(later[order] / np.arange(1, len(order) + 1), first[order])
        return np.minimum(np.minimum.accumulate(each[::-1])[::-1], rate)[np.argsort(order)]
