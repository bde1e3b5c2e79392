"""Responses of each further family, drawn from linear predictors."""

import numpy as np

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    MultiTaskGroupSplicing,
)

ESTIMATORS = {
    "cox": GroupSplicingCox,
    "poisson": GroupSplicingPoisson,
    "multinomial": GroupSplicingClassifier,
    "multitask": MultiTaskGroupSplicing,
}


def survival(rng, eta, censored=0.3, distinct=None):
    """With `distinct`, the times are rounded up to so many values."""
    onset, follow_up = rng.exponential(np.exp(-eta)), rng.exponential(size=len(eta))
    follow_up *= np.quantile(onset / follow_up, 1 - censored)
    time = np.minimum(onset, follow_up)
    if distinct:
        time = np.quantile(time, np.linspace(0, 1, distinct + 1)).searchsorted(time).astype(float)
    return np.rec.fromarrays([onset <= follow_up, time], names="event,time")


def counts(rng, eta, mean=2.0, shape=None):
    """Poisson; or with `shape`, negative binomial."""
    frailty = 1 if shape is None else rng.gamma(shape, 1 / shape, len(eta))
    return rng.poisson(mean * np.exp(eta) * frailty)


def classes(rng, etas, shares=None):
    shift = 0 if shares is None else np.log(shares)
    return np.argmax(etas + shift + rng.gumbel(size=etas.shape), axis=1)


def responses(rng, etas, correlation=0.8, errors=lambda z: z):
    own, shared = rng.standard_normal(etas.shape), rng.standard_normal((len(etas), 1))
    return etas + errors(np.sqrt(1 - correlation) * own + np.sqrt(correlation) * shared)


def draw(family, rng, etas):
    """A usual response. `etas` has three columns; a family with one predictor takes the first."""
    if family in ("cox", "poisson"):
        return (survival if family == "cox" else counts)(rng, etas[:, 0])
    return (classes if family == "multinomial" else responses)(rng, etas)


def planted(family, rng, X, columns):
    """A usual response, on which these columns of X have clear effects."""
    effects = np.array([[1, -1, 0], [-1, 0, 1], [1, 1, -1]])[: len(columns)]
    values = (X[:, columns] - X[:, columns].mean(axis=0)) / X[:, columns].std(axis=0)
    return draw(family, rng, values @ effects * (1.1 if family == "multinomial" else 0.55))
