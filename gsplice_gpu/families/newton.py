"""Newton's method, for every iterative solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from ..backend import Array
from ..backend.convergence import stopped_short

_HALVINGS = 40
_ROUNDING = 1e-12  # by which a step may raise the objective, as a share of it


class Point(NamedTuple):
    """The unknowns `x`, and what was worked out there.

    `objective` is what steps must lower. Equations that minimise nothing leave it at 0.
    """

    x: Array
    found: Any
    objective: float = 0.0


class Step(NamedTuple):
    """A change in the unknowns, and its size in the units of the solve's tolerance."""

    change: Array
    size: float


def newton(
    what: str,
    start: Point,
    evaluate: Callable[[Array], Point],
    direction: Callable[[Point], Step | None],
    *,
    limit: int,
    tolerance: float = 0.0,
    harmless: float = 0.0,
) -> Point:
    """Take steps, halved until they lower the objective, up to one smaller than `tolerance`.

    Parameters
    ----------
    what : the solve's name, for the warning.
    direction : the step from a point, or None if that point will do.
    limit : the most steps. To stop there, or where no step helps, is to stop short.
    harmless : the size of a step not taken that is not worth a warning.
    """
    point, taken = start, 0
    while (step := direction(point)) is not None:
        if taken == limit or (trial := _lower(point, step.change, evaluate)) is None:
            if step.size > max(tolerance, harmless):
                stopped_short(what)
            break
        point, taken = trial, taken + 1
        if step.size < tolerance:
            break
    return point


def _lower(point: Point, change: Array, evaluate: Callable[[Array], Point]) -> Point | None:
    for _ in range(_HALVINGS):
        trial = evaluate(point.x + change)
        if trial.objective <= point.objective + _ROUNDING * abs(point.objective):
            return trial
        change = change / 2
    return None
