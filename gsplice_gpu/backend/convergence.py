"""One warning for each kind of iteration that stops before it has converged."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_unfinished = ContextVar[dict[str, None]]("unfinished")


def stopped_short(what: str) -> None:
    """Warn that a solve did not converge: now, or at the end of `warning_once`."""
    if (unfinished := _unfinished.get(None)) is not None:
        unfinished[what] = None
        return
    from sklearn.exceptions import ConvergenceWarning  # slow to import, and seldom needed

    warnings.warn(
        f"{what} stopped before it converged, so the results may be inexact. Wild values, nearly "
        "separated classes and nearly collinear covariates can cause this.",
        ConvergenceWarning,
        stacklevel=2,
    )


@contextmanager
def warning_once() -> Iterator[None]:
    """A search makes thousands of solves. Each kind that stops short within this warns once."""
    unfinished: dict[str, None] = {}
    token = _unfinished.set(unfinished)
    try:
        yield
    finally:
        _unfinished.reset(token)
    for what in unfinished:
        stopped_short(what)
