"""From marginal statistics to p-values: of each term, and of a group that has several."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..data.terms import FORMS, Terms

#: A likelihood's score with a smaller p-value is checked against the likelihood ratio.
_CHECKED_BELOW = 0.01
_OVERTAKEN = 1.05  # a factor on log p
_UNDERFLOW = 1e-300


class MarginalTests(NamedTuple):
    """Each group's score statistic (J,), which is χ² on its rank under noise.

    Where the errors' variance is estimated, a statistic is `n` times the share that the group
    explains, and that share has a Beta distribution with `dof` residual degrees of freedom.
    Where a group has several terms, the statistic and `forms` are of the strongest, and `combined`
    has the logarithm of the group's p-value.
    """

    statistics: np.ndarray
    n: int = 0
    dof: int = 0
    forms: np.ndarray | None = None
    combined: np.ndarray | None = None

    def first(self, count: int) -> MarginalTests:
        """Those of the first groups."""
        arrays = {name: own for name, own in self._asdict().items() if np.ndim(own)}
        return self._replace(**{name: own[:count] for name, own in arrays.items()})

    def log_p(self, ranks: np.ndarray) -> np.ndarray:
        """Natural logarithms, which do not underflow; NaN for a group that cannot be tested."""
        if self.combined is not None:
            return self.combined
        tested = (ranks > 0) & (ranks < (self.dof or np.inf))
        statistics, half = np.maximum(self.statistics[tested], 0), ranks[tested] / 2
        if self.dof:
            left = np.clip(1 - statistics / self.n, np.finfo(float).eps, 1)
            found = _log_beta_tail(self.dof / 2 - half, half, left)
        else:
            found = _log_gamma_tail(half, statistics / 2)
        log_p = np.full(len(ranks), np.nan)
        log_p[tested] = found
        return log_p


def _log_beta_tail(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """log I_x(a, b). Where that underflows, its series is geometric to a close approximation."""
    log_p = np.log(np.maximum(special.betainc(a, b, x), _UNDERFLOW))
    far = log_p <= np.log(_UNDERFLOW)
    a, b, x = a[far], b[far], x[far]
    first = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    log_p[far] = first - np.log1p(-x * (a + b) / (a + 1))
    return log_p


def _log_gamma_tail(a: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The same for the upper incomplete gamma function."""
    log_p = np.log(np.maximum(special.gammaincc(a, x), _UNDERFLOW))
    far = log_p <= np.log(_UNDERFLOW)
    a, x = a[far], x[far]
    log_p[far] = special.xlogy(a - 1, x) - x - special.gammaln(a) - np.log1p((1 - a) / x)
    return log_p


def _strongest(groups: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """For each group among `groups`, the place with its least `evidence`."""
    least = np.full(groups.max(initial=0) + 1, np.inf)
    np.fmin.at(least, groups, evidence)
    places = np.flatnonzero(~(evidence > least[groups]))
    return places[np.unique(groups[places], return_index=True)[1]]


def of_groups(tests: MarginalTests, terms: Terms, ranks: np.ndarray) -> MarginalTests:
    """From every term's test. A group's is of its least p-value over share, by Šidák's bound, which
    holds under any LD."""
    if terms.plain:
        return tests
    ranks = terms.usable(ranks) * (ranks < (tests.dof or np.inf))
    shares, count = terms.shares_within(ranks), len(terms.groups)
    # Among the terms of one form in one group, the largest statistic has the least p-value.
    used = np.flatnonzero(ranks)
    used = used[
        _strongest((terms.labels * len(FORMS) + terms.forms)[used], -tests.statistics[used])
    ]
    log_p = tests._replace(statistics=tests.statistics[used]).log_p(ranks[used])
    best = _strongest(terms.labels[used], evidence := log_p - np.log(shares[used]))
    groups, least, forms = terms.labels[used[best]], np.full(count, np.nan), np.full(count, -1)
    statistics = np.zeros(count)
    least[groups], forms[groups] = evidence[best], terms.forms[used[best]]
    statistics[groups] = tests.statistics[used[best]]
    with np.errstate(divide="ignore"):
        each = np.log1p(-np.minimum(shares * np.exp(least)[terms.labels], 1))
        combined = np.log(-np.expm1(np.bincount(terms.labels, each)))
    return MarginalTests(statistics, forms=forms, combined=np.where(least < -30, least, combined))


def to_check(statistics: np.ndarray, terms: Terms, ranks: np.ndarray) -> Iterator[np.ndarray]:
    """The notable terms, whose `statistics` the caller replaces before it asks for more.

    Of a group's terms only the strongest is checked, and then those that have overtaken it. The
    others are made unremarkable.
    """
    levels, which = np.unique(ranks, return_inverse=True)
    usual, ranks = special.chdtri(levels, _CHECKED_BELOW)[which], terms.usable(ranks)
    notable = np.flatnonzero((statistics > usual) & (ranks > 0))
    if terms.plain:
        yield notable
        return
    shares = terms.shares_within(ranks)

    def evidence(own: np.ndarray) -> np.ndarray:
        return MarginalTests(statistics[own]).log_p(ranks[own]) - np.log(shares[own])

    notable = notable[evidence(notable) < np.log(_CHECKED_BELOW)]
    yield (first := notable[_strongest(terms.labels[notable], evidence(notable))])
    others, least = np.setdiff1d(notable, first), np.zeros(len(terms.groups))
    least[terms.labels[first]] = evidence(first)
    ahead = evidence(others) < _OVERTAKEN * least[terms.labels[others]]
    statistics[others[~ahead]] = usual[others[~ahead]]
    yield others[ahead]
