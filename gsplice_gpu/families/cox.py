"""Cox's partial likelihood with Efron's ties. After one sort, every step is a running sum."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..backend import Array, Backend
from ..columns.basis import Frame
from ..data.arguments import refuse_negative
from ..designs.crosses import Cross, Pair
from .baseline import Baseline, breslow
from .family import Family
from .fits.likelihood import LikelihoodFitter
from .quantiles import near_separation

_RANGE = 300.0  # of the log hazards; beyond it, a risk set's sum could underflow
_PERIODS = 24


def checked_survival(
    event: np.ndarray, time: np.ndarray, used: np.ndarray, name: str
) -> np.ndarray:
    """y as `Cox` takes it. `used` marks the rows that count. Others may be NaN."""
    refuse_negative(time, name, "times")
    if not np.isin(event[used], (0, 1)).all():
        raise ValueError(
            "The event indicator must be True or 1 for an event, and False or 0 for a censored "
            f"time; it has {np.setdiff1d(event[used], (0, 1))[0]:g}. Its field comes first."
        )
    if not event[used].any():
        raise ValueError(f"{name} has no event: every time is censored, so no model can be fitted.")
    return np.column_stack([event, time])


class RiskSets:
    """For one set of weights. As in R's survival, tied events each take their mean weight."""

    def __init__(self, y: np.ndarray, weights: np.ndarray, backend: Backend) -> None:
        (event, time), self._xp, upload = y.T, backend.xp, backend.upload
        happened = (event > 0) & (weights > 0)
        rising = np.lexsort((~happened, time))  # at each time, the events come first
        self.events = rising[happened[rising]]
        times, count = time[self.events], len(self.events)
        first, end = (times.searchsorted(times, side) for side in ("left", "right"))
        tie = np.unique(first, return_inverse=True)[1]
        total, part = (
            np.bincount(tie, weights[self.events])[tie],
            (np.arange(count) - first) / (end - first),
        )
        share, self._tied = total / (end - first), bool(part.any())
        self._saturated = float(share @ np.log(total * (1 - part)))
        passed = times.searchsorted(time, "right")  # events up to each sample's time
        self._falling, self._passed = upload(rising[::-1].copy()), upload(passed)
        at_risk = len(time) - time[rising].searchsorted(times)
        self._at_risk, self._surviving = upload(at_risk), upload(at_risk - (end - first))
        self._before = upload(np.where(happened, times.searchsorted(time), passed))
        self._share, self._part, self._weights = upload(share), upload(part), upload(weights)
        self._lowest, self._events = upload(np.array([-_RANGE])), float(weights @ happened)
        self._happened, self._unused = (
            upload(weights * happened),
            upload(np.where(weights > 0, 0, np.inf)),
        )

    def _running(self, values: Array) -> Array:
        """Sums of the first 0, 1, 2 … values along the last axis."""
        return self._xp.cumulative_sum(values, axis=values.ndim - 1, include_initial=True)

    def _at(self, values: Array, places: Array) -> Array:
        return self._xp.take(values, places, axis=values.ndim - 1)

    def _sums(self, eta: Array) -> tuple[Array, Array, Array]:
        """The events' sum of η less its largest; the weighted risks; and each event's risk set's.

        Only the risks are held within `_RANGE`, so a step beyond it cannot seem to help.
        """
        xp, used = self._xp, eta - self._unused
        used -= (top := xp.max(used, axis=-1, keepdims=True))
        risk = self._weights * xp.exp(xp.maximum(used, self._lowest))
        running = self._running(self._at(risk, self._falling))
        sums = self._at(running, self._at_risk)
        if self._tied:
            sums += self._part * (self._at(running, self._surviving) - sums)
        return eta @ self._happened - top[..., 0] * self._events, risk, sums

    def deviance(self, eta: Array) -> Array:
        own, _, sums = self._sums(eta)
        return self._deviance(own, sums)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The martingale residuals; and the risks stacked on the cumulative hazards."""
        return self._derivatives(*self._sums(eta)[1:])

    def with_derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        own, risk, sums = self._sums(eta)
        return self._deviance(own, sums), *self._derivatives(risk, sums)

    def _deviance(self, own: Array, sums: Array) -> Array:
        return 2 * (self._xp.log(sums) @ self._share - own - self._saturated)

    def _derivatives(self, risk: Array, sums: Array) -> tuple[Array, Array]:
        steps = self._share / sums
        spared = steps * self._part if self._tied else 0  # which the tied events do not meet
        hazard = self._at(self._running(steps - spared), self._passed)
        if self._tied:
            hazard += self._at(self._running(spared), self._before)
        return self._happened - risk * hazard, self._xp.stack([risk, hazard])


class Cox(Family):
    """y has the event indicator and the time."""

    name, title, fitter = "cox", "Cox", LikelihoodFitter
    has_intercept, mixed = False, True
    latent_variance, latent_scale, ratio = np.pi**2 / 6, "the log hazard", "hazard"
    clear_wald = 3.0

    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        super().__init__(y, frame)
        backend, weights = frame.backend, frame.weights
        self._sets = RiskSets(y, weights, backend)
        first = backend.download(self._sets.derivatives(backend.zeros(len(y)))[0])
        self._start_from(first / np.where(weights > 0, weights, 1))
        events = self._sets.events
        # Risk sets change fastest at the first events and the last.
        shares = (1 - np.cos(np.linspace(0, np.pi, _PERIODS + 1)[1:-1])) / 2
        self._marks = backend.upload(events[np.unique((shares * len(events)).astype(int))])

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        """The log relative hazard itself."""
        return eta

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        """Under other `weights`, the risk sets hold only their rows."""
        backend = self.frame.backend
        sets = (
            self._sets
            if weights is None
            else RiskSets(self.given, backend.download(weights), backend)
        )
        return sets.deviance(eta)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        return self._sets.derivatives(eta)

    def with_derivatives(self, eta: Array) -> tuple[Array, Array, Array]:
        return self._sets.with_derivatives(eta)

    def above_tangent(self, eta: Array) -> Callable[[Array], Array]:
        """With the baseline hazard held as it is, which needs no sums in order of time."""
        xp = self._xp
        expected = xp.astype(self.diagonal(self.derivatives(eta)[1]), xp.float32)
        return lambda steps: (xp.exp(steps) - 1 - steps) @ expected

    def diagonal(self, curvature: Array) -> Array:
        return curvature[0, ...] * curvature[1, ...]

    def gram(self, rows: Any, slots: Pair, curvature: Array) -> Cross:
        """The Hessian with the risk sets' means held constant within a few periods.

        That is close, an upper bound if no times are tied, and needs no columns in order of time.
        The intercept has no effect, and is given curvature in a way that leaves the other slots'
        steps unchanged.
        """
        backend, xp = self.frame.backend, self._xp
        risk, hazard = curvature[0, :], curvature[1, :]
        ends = xp.concat([backend.zeros(1), xp.take(hazard, self._marks), xp.max(hazard)[None]])
        reached = xp.minimum(hazard[None, :], ends[:, None])
        whole = reached[-1:, :]
        exposures = risk * xp.concat([xp.abs(reached[1:, :] - reached[:-1, :]), whole])
        exposures = exposures / xp.sqrt(xp.sum(exposures, axis=1, keepdims=True) + 1e-300)
        signs = np.append(np.ones(exposures.shape[0] - 1), -1)[:, None]
        (new, known), (across, within) = slots, super().gram(rows, slots, curvature)
        means = rows.correlate(exposures, new)
        if len(known):
            across = across - (signs * means).T @ rows.correlate(exposures, known)
        return Cross(across, within - (signs * means).T @ means)

    @cached_property
    def _at_risk(self) -> np.ndarray:
        """The number of samples at each event."""
        event, time = self.given[self.frame.weights > 0].T
        return self.n - np.searchsorted(np.sort(time), time[event > 0])

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        null = 2 * np.log(self._at_risk).sum()
        overfit = 1 + (self.n - 1 - dof) / len(self._at_risk)  # by the columns for each event
        return near_separation(special.chdtri(ranks, level), null) * overfit

    @staticmethod
    def strata(y: np.ndarray) -> np.ndarray | None:
        return y[:, 0].astype(int)

    @staticmethod
    def needed(strata: np.ndarray) -> np.ndarray:
        return np.array([1])

    def baseline(self, eta: Array) -> Baseline | None:
        return breslow(self.given, self.frame.weights, self.frame.backend.download(eta))
