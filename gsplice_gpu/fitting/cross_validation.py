"""Choose the size, and the ridge penalty, by held-out deviance.

A fold is the same design with weight 0 on its held-out rows. X is not copied, and centring,
imputation, scaling and ranks all come from the training rows alone.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from ..backend import spans
from ..columns.passes import together
from ..columns.scan import Scan
from ..data.wording import for_user, option
from ..search.paper import Paper
from ..search.path import forward_path
from ..search.state import Search
from .problem import Problem, Settings
from .setup import draws_for, set_up

#: The row numbers of a fold's training and test sets.
Split = tuple[np.ndarray, np.ndarray]

#: ridge="cv" starts at 1 on this ladder and walks while the error falls.
RIDGES = (0.0, 0.001, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)
_FIRST_RUNG = RIDGES.index(1.0)
#: With no max_size, the path ends this many sizes, or this share, beyond the best.
_PATIENCE, _PATIENCE_SHARE = 8, 0.25


def cross_validate(
    problem: Problem, settings: Settings, splits: Sequence[Split], on_sweep: Callable[[int], object]
) -> tuple[float, np.ndarray]:
    """The ridge penalty to use, and its mean held-out deviance at sizes 0, 1, 2 …"""
    folds = _Folds(problem, splits, on_sweep)
    if settings.ridge != "cv":
        return settings.ridge, folds.errors(settings)
    curves: dict[int, np.ndarray] = {}

    def error(rung: int) -> float:
        if rung not in curves:
            curves[rung] = folds.errors(replace(settings, ridge=RIDGES[rung]))
        return float(curves[rung].min() if settings.size is None else curves[rung][-1])

    best = _FIRST_RUNG
    for direction in (1, -1):
        while 0 <= best + direction < len(RIDGES) and error(best + direction) < error(best):
            best += direction
    return RIDGES[best], curves[best]


class _Folds:
    def __init__(
        self, problem: Problem, splits: Sequence[Split], on_sweep: Callable[[int], object]
    ) -> None:
        self._problem, self._splits, self._on_sweep = problem, splits, on_sweep
        self._scans: dict[int, Scan] = {}  # each fold's first read, which serves every penalty
        self._folds: dict[int, tuple[Problem, np.ndarray]] = {}

    def errors(self, settings: Settings) -> np.ndarray:
        problem, numbers = self._problem, range(len(self._splits))
        shares = np.array([problem.weights[test].sum() for _, test in self._splits])
        free = len(problem.index) - len(problem.forced)
        limit = settings.max_size if settings.size is None else settings.size
        if limit is not None:
            at_once = 1 if settings.literal else problem.fits_at_once()
            curves = [
                self._held_out(settings, self._open(settings, numbers[span]), min(limit, free))
                for span in spans(len(numbers), at_once)
            ]
            return np.average(np.vstack(curves), 0, shares)
        searches, size, wanted = self._open(settings, numbers), -1, _PATIENCE
        while size < min(wanted, free):
            size = min(wanted, free)
            errors = np.average(self._held_out(settings, searches, size), 0, shares)
            best = int(errors.argmin())
            wanted = best + max(_PATIENCE, int(_PATIENCE_SHARE * best))
        return errors

    def _open(self, settings: Settings, numbers: range) -> list[Search]:
        problem, searches = self._problem, []
        for number in numbers:
            fold, test = self._folds.get(number) or self._fold(number)
            known = self._scans.get(number) if settings.ridge else None
            searches.append(set_up(fold, settings, self._on_sweep, test / test.sum(), known).search)
            if settings.ridge and len(self._scans) < problem.fits_at_once():
                self._scans.setdefault(number, searches[-1].loss.scan)
                self._folds[number] = fold, test
        return searches

    def _fold(self, number: int) -> tuple[Problem, np.ndarray]:
        problem = self._problem
        train, test = (
            problem.weights * np.bincount(rows, minlength=len(problem.y))
            for rows in self._splits[number]
        )
        return (
            problem.fold(train, test) if problem.fold else (replace(problem, weights=train), test)
        )

    def _held_out(self, settings: Settings, searches: list[Search], max_size: int) -> np.ndarray:
        """Each fold's error at each size. A path that ends early keeps its last model."""
        if settings.literal:
            for search in searches:
                together([Paper(search).sequential(max_size)])
        else:
            together([forward_path(search, max_size) for search in searches])
        known = [[step.held_out for _, step in sorted(s.steps.items())] for s in searches]
        return np.array([np.pad(row, (0, max_size + 1 - len(row)), "edge") for row in known])


def make_splits(cv: Any, problem: Problem) -> list[Split]:
    """The folds of `cv`: a number of seeded, shuffled folds, a splitter, or explicit splits."""
    from sklearn.model_selection import KFold, StratifiedKFold, check_cv

    y, weights, family = problem.y, problem.weights, problem.family
    rows, strata = np.arange(len(y)), family.strata(y)
    labels = strata if strata is not None else y if y.ndim == 1 else y[:, 0]
    needed = () if strata is None else family.needed(strata[weights > 0])
    if isinstance(cv, Integral):
        rows = draws_for(problem).order(weights > 0)
        cv = (KFold if strata is None else StratifiedKFold)(int(cv), shuffle=True, random_state=0)
    try:
        folds = check_cv(cv, labels, classifier=strata is not None).split(
            rows[:, None], labels[rows]
        )
        splits = [(rows[train], rows[test]) for train, test in folds]
    except ValueError as error:
        raise ValueError(
            f"{option('cv')} cannot split the samples: {error}"
            + for_user(
                " (For a splitter that needs sample groups, pass "
                "cv=list(splitter.split(y, y, sample_groups)).)",
                "",
            )
        ) from error
    for number, (train, test) in enumerate(splits):
        outcomes = labels[train][weights[train] > 0]
        if len(outcomes) < 2 or not weights[test].any() or not np.isin(needed, outcomes).all():
            raise ValueError(
                f"{option('cv')}: fold {number} needs a test row, two training rows and, for a "
                "classifier, all classes (for a Cox model, an event), with positive weight. Use "
                "fewer folds."
            )
    if not splits:
        raise ValueError("cv gave no folds. A generator is spent after one fit: pass a list.")
    return splits
