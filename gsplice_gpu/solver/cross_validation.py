"""Choose the size, and the ridge penalty, by held-out deviance.

A fold is the same design with weight 0 on its held-out rows. X is not copied, and centring,
imputation, scaling and ranks all come from the training rows alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from .problem import Problem, Settings
from .selection.search import Search
from .setup import set_up

#: The row numbers of a fold's training and test sets.
Split = tuple[np.ndarray, np.ndarray]

#: ridge="cv" starts at 1 on this ladder and walks while the error falls.
RIDGES = (0.0, 0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_FIRST_RUNG = RIDGES.index(1.0)
#: With no max_size, the path ends this many sizes, or this share, beyond the best.
_PATIENCE, _PATIENCE_SHARE = 8, 0.25


def cross_validate(
    problem: Problem, settings: Settings, splits: Sequence[Split], on_step: Callable[[], object]
) -> tuple[float, np.ndarray]:
    """The ridge penalty to use, and its mean held-out deviance at sizes 0, 1, 2 …"""
    if settings.ridge != "cv":
        return settings.ridge, _errors(problem, settings, splits, on_step)
    curves: dict[int, np.ndarray] = {}

    def error(rung: int) -> float:
        if rung not in curves:
            curves[rung] = _errors(problem, replace(settings, ridge=RIDGES[rung]), splits, on_step)
        return float(curves[rung].min() if settings.size is None else curves[rung][-1])

    best = _FIRST_RUNG
    for direction in (1, -1):
        while 0 <= best + direction < len(RIDGES) and error(best + direction) < error(best):
            best += direction
    return RIDGES[best], curves[best]


def _errors(
    problem: Problem, settings: Settings, splits: Sequence[Split], on_step: Callable[[], object]
) -> np.ndarray:
    shares = np.array([problem.weights[test].sum() for _, test in splits])
    folds = (_open_fold(problem, settings, split, on_step) for split in splits)

    def curve(searches: Iterable[Search], size: int) -> np.ndarray:
        return np.average([_held_out(search, size) for search in searches], 0, shares)

    free = len(problem.index) - len(problem.forced)
    limit = settings.max_size if settings.size is None else settings.size
    if limit is not None:
        return curve(folds, min(limit, free))  # one fold in memory at a time
    searches, size, wanted = list(folds), -1, _PATIENCE
    while size < min(wanted, free):
        size = min(wanted, free)
        errors = curve(searches, size)
        best = int(errors.argmin())
        wanted = best + max(_PATIENCE, int(_PATIENCE_SHARE * best))
    return errors


def _open_fold(
    problem: Problem, settings: Settings, split: Split, on_step: Callable[[], object]
) -> Search:
    train, test = (problem.weights * np.bincount(rows, minlength=len(problem.y)) for rows in split)
    return set_up(replace(problem, weights=train), settings, on_step, test / test.sum()).search


def _held_out(search: Search, max_size: int) -> list[float]:
    """A fold's error at each size. A path that ends early keeps its last model."""
    search.sequential(max_size, stop_early=False)
    last = max(search.steps)
    return [search.steps[min(size, last)].held_out for size in range(max_size + 1)]
