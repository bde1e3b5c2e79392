"""Check each family's response, and code it as its loss takes it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from . import slips
from .solver import Cox, Gaussian, JointGaussian, Logistic, Loss, Multinomial, Poisson

#: The name of each family's model, in prose.
MODELS = {
    "gaussian": "linear",
    "binomial": "logistic",
    "poisson": "Poisson",
    "cox": "Cox",
    "multinomial": "multinomial",
    "multitask": "multi-response",
}
MIXED, CREDIBLE = ("gaussian", "binomial"), ("gaussian", "binomial", "poisson", "cox")
_LARGEST_OFFSETS = 100.0


def loss_of(family: str, n_classes: int = 0) -> Loss:
    if family == "multinomial":
        return Multinomial(n_classes)
    return {kind.name: kind for kind in (Gaussian, Logistic, Poisson, Cox, JointGaussian)}[family]()


def mean_of(family: str, eta: np.ndarray) -> np.ndarray:
    """What is predicted from η: a mean or probabilities; for a Cox model, η itself."""
    if family == "multinomial":
        return softmax(eta, axis=1)
    return expit(eta) if family == "binomial" else np.exp(eta) if family == "poisson" else eta


def require(family: str, supported: Sequence[str], what: str) -> None:
    if family not in supported:
        *most, last = (MODELS[name] for name in supported)
        raise ValueError(
            f"{what} is not supported for a {MODELS[family]} model, only for {', '.join(most)} and "
            f"{last} models."
        )


def _refuse_negative(values: np.ndarray, name: str, kind: str) -> None:
    if len(rows := np.flatnonzero(values < 0)):
        raise ValueError(
            f"{name} has {len(rows)} negative {kind}, the first being {values[rows[0]]:g} at row "
            f"{rows[0]} (counting from 0). Correct or remove those rows."
        )


def counts(y: np.ndarray, offset: np.ndarray, used: np.ndarray, name: str) -> np.ndarray:
    """Here and below, `used` marks the rows that count. Others may be NaN."""
    _refuse_negative(y, name, "counts")
    if not y[used].any():
        raise ValueError(f"{name} is 0 for every sample, so there is nothing to explain.")
    if np.ptp(offset[used]) > _LARGEST_OFFSETS:
        raise ValueError(
            f"The offset runs from {offset[used].min():g} to {offset[used].max():g}. It is on the "
            "log scale: give the logarithm of the exposure."
        )
    if (y[used] % 1).any():
        warnings.warn(
            f"{name} has values that are not whole, and the criterion takes them as counts. "
            "For rates, give the counts, with the logarithm of the exposure as the offset.",
            UserWarning,
            stacklevel=6,
        )
    if note := slips.offset_not_logged(y[used], offset[used]):
        warnings.warn(note, UserWarning, stacklevel=6)
    return np.column_stack([y, offset])


def survival(event: np.ndarray, time: np.ndarray, used: np.ndarray, name: str) -> np.ndarray:
    _refuse_negative(time, name, "times")
    if not np.isin(event[used], (0, 1)).all():
        raise ValueError(
            "The event indicator must be True or 1 for an event, and False or 0 for a censored "
            f"time; it has {np.setdiff1d(event[used], (0, 1))[0]:g}. Its field comes first."
        )
    if not event[used].any():
        raise ValueError(f"{name} has no event: every time is censored, so no model can be fitted.")
    return np.column_stack([event, time])


def check_classes(codes: np.ndarray, classes: Sequence[Any], name: str) -> None:
    """`codes` number the `classes` of the rows that count."""
    sizes = np.bincount(codes.astype(int), minlength=len(classes))
    if rare := [repr(label) for label, size in zip(classes, sizes, strict=True) if size < 2]:
        raise ValueError(
            f"{name} has only one sample, or none, in the class {', '.join(rare[:5])}"
            f"{', …' * (len(rare) > 5)}; each of its {len(classes)} classes needs 2. Merge "
            "rare classes or remove their rows; for a quantity, fit a regression."
        )
