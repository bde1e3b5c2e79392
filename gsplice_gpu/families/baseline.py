"""The baseline hazard of a Cox model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_LARGEST_LOG_HAZARD = 300.0


class Baseline(NamedTuple):
    """Breslow's cumulative hazard at each time of an event, where the linear predictor is 0."""

    times: np.ndarray
    log_hazards: np.ndarray

    def survival(self, eta: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The chance of no event up to each of `times`, with a row for each of `eta`."""
        logs = np.append(-np.inf, self.log_hazards)[np.searchsorted(self.times, times, "right")]
        return np.exp(-np.exp(np.minimum(eta[:, None] + logs, _LARGEST_LOG_HAZARD)))


def breslow(y: np.ndarray, weights: np.ndarray, eta: np.ndarray) -> Baseline:
    (event, time), weights, eta = y[weights > 0].T, weights[weights > 0], eta[weights > 0]
    times, place = np.unique(time[event > 0], return_inverse=True)
    order = np.argsort(time)
    at_risk = np.logaddexp.accumulate((eta + np.log(weights))[order][::-1])[::-1]
    steps = (
        np.log(np.bincount(place, weights[event > 0])) - at_risk[time[order].searchsorted(times)]
    )
    return Baseline(times, np.logaddexp.accumulate(steps))
