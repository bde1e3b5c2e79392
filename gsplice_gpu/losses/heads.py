"""The deviance of each model along a path, with far fewer fits than it has rows."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import numpy as np

from ..backend import Array, spans
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import nested_coordinates
from ..null.model import NullModel
from ..null.score_tests import score_statistic
from ..search.criteria import Calibrated, Criterion
from ..search.loss import PathRow

_CANCELLATION = 1e-3  # below this, the jitter's share of a deviance begins to show
#: Rows between two exact ones stand if the middle one is right to this share of the deviance.
_FAITHFUL = 0.008
#: With several blocks, held-out errors are of these sizes. Between them they are interpolated.
_HELD_OUT_SIZES = np.unique(np.rint(1.08 ** np.arange(200)))


def describe(
    fit: Fit,
    of_y: Fit,
    heads: Sequence[Groups],
    judge: Criterion,
    null: NullModel | None,
    test: Array | None,
) -> list[PathRow]:
    """As `Loss.path`. The deviances are those of `of_y`, which is `fit` unless that is of a
    surrogate. `test` has the weights of any held-out samples.

    With a `null` model, each head beyond `fit` is credited with the lesser of its likelihood ratio
    and Rao's score.
    """
    own = list(map(len, heads)).index(len(fit.groups))
    penalties = np.array(list(map(judge.penalty_of, heads)))

    def measured(fit: Fit, test: Array | None) -> tuple[np.ndarray, np.ndarray, dict[int, float]]:
        if fit.exact and len(heads) > 1:
            return *_nested(fit.of(heads[-1]), heads, test), {}
        if not fit.working.divided or test is not None:
            return _fitted(fit, heads, own, judge, null, test)
        later = range(own + 1, len(heads))
        scores = {at: score_statistic(null, fit, heads[at][-1]) for at in later if null}
        return _interpolated(fit, heads, own, judge, penalties), np.full(len(heads), np.nan), scores

    deviances, held_out, scores = measured(fit, test)
    values = penalties + list(map(judge.neg2_log_likelihood, deviances))
    for at, score in sorted(scores.items()):
        change = cast(Calibrated, judge).score_penalty(heads[at][-1]) - score
        values[at:] += max(change - (values[at] - values[at - 1]), 0)
    deviances = deviances if of_y is fit else measured(of_y, None)[0]
    return list(map(PathRow, heads, deviances.tolist(), values.tolist(), held_out.tolist()))


def _held_out(fit: Fit, coef: np.ndarray, test: Array) -> np.ndarray:
    """The deviance under the `test` weights, in the units of y, for (R, m) coefficients."""
    deviances = fit.family.deviance(fit.working.rows.combine(fit.for_family(coef)), test)
    return fit.backend.download(deviances) * fit.family.unit**2


def _fitted(
    fit: Fit,
    heads: Sequence[Groups],
    own: int,
    judge: Criterion,
    null: NullModel | None,
    test: Array | None,
) -> tuple[np.ndarray, np.ndarray, dict[int, float]]:
    """By a fit of each head, outward from `own`; and score statistics of those beyond it."""
    deviances, held_out = np.zeros(len(heads)), np.full(len(heads), np.nan)
    places, scores = np.arange(len(heads)), dict[int, float]()
    sizes = judge.dimensions.terms.count(heads[0]) + places
    if fit.working.divided:
        places = np.union1d([0, own, len(heads) - 1], places[np.isin(sizes, _HELD_OUT_SIZES)])
    for side in (places[places <= own][::-1], places[places > own]):
        near = fit
        for at in side.tolist():
            if null and at > own:
                scores[at] = score_statistic(null, near, heads[at][-1])
            near = fit if at == own else near.of(heads[at])
            deviances[at] = near.deviance
            if test is not None:
                held_out[at] = _held_out(near, near.coef[None], test)[0]
    deviances, held_out = (
        np.interp(sizes, sizes[places], v[places]) for v in (deviances, held_out)
    )
    return deviances, held_out, scores


def _nested(
    whole: Fit, heads: Sequence[Groups], test: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for every head, from the one factor of `whole`."""
    (part,), backend, working = whole.parts.values(), whole.backend, whole.working
    z = nested_coordinates(whole, part)
    ends = np.cumsum([working.n_base, *working.widths_of(whole.groups)])[list(map(len, heads))]
    deviances = whole.deviance + np.append(np.cumsum(z[::-1] ** 2)[::-1], 0)[ends]
    for at in np.flatnonzero(deviances < _CANCELLATION).tolist():
        deviances[at] = whole.of(heads[at]).deviance
    held_out = np.full(len(heads), np.nan)
    if test is not None:
        for span in spans(len(heads), backend.block_bytes // test.shape[0]):
            kept = z * (np.arange(len(z)) < ends[span, None])
            held_out[span] = _held_out(whole, whole.spread(part.root.after(kept)), test)
    return deviances, held_out


def _interpolated(
    fit: Fit, heads: Sequence[Groups], own: int, judge: Criterion, penalties: np.ndarray
) -> np.ndarray:
    """A few heads are fitted. Between them, each group gains what it does within its block."""
    whole, working = fit.of(heads[-1]), fit.working
    coordinates = np.zeros(working.size)
    for part in (part for part in whole.parts.values() if part.groups):
        coordinates[part.slots] = nested_coordinates(whole, part)
    added = heads[-1][len(heads[0]) :]
    gains = working.sums(added, coordinates[working.slots(added)] ** 2)
    # What the later groups hold, less what each head would take over of that by chance.
    used = len(working.slots(heads[0], base=True)) + np.cumsum([0, *working.widths_of(added)])
    left = np.maximum(1 - used / fit.family.outputs / fit.samples, 0.1)
    gained = -np.append(np.cumsum(gains[::-1] + np.finfo(float).tiny)[::-1], 0) * left
    gained = gained[[len(head) - len(heads[0]) for head in heads]]
    known = {own: fit.deviance, len(heads) - 1: whole.deviance}
    known[0] = fit.of(heads[0]).deviance

    def between() -> np.ndarray:
        return np.interp(gained, gained[sorted(known)], [known[at] for at in sorted(known)])

    def fit_the_best() -> None:
        while True:
            values = penalties + list(map(judge.neg2_log_likelihood, between()))
            if (at := int(values.argmin())) in known:
                return
            known[at] = fit.of(heads[at]).deviance

    fit_the_best()
    doubted = list(pairwise(sorted(known)))
    while doubted:
        low, high = doubted.pop()
        if high - low > 1 and known[low] - known[high] > 2 * _FAITHFUL * known[high]:
            middle = int(
                np.clip(gained.searchsorted(gained[[low, high]].mean()), low + 1, high - 1)
            )
            guess, known[middle] = between()[middle], fit.of(heads[middle], 0).deviance
            if abs(guess - known[middle]) > _FAITHFUL * known[middle]:
                doubted += [(low, middle), (middle, high)]
    fit_the_best()
    return between()
