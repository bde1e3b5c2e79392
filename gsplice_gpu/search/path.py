"""The path: a model's heads, from its most important group on, and forward steps beyond it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import accumulate, islice, pairwise
from typing import cast

import numpy as np

from ..backend import spans
from ..columns.passes import Task
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import drop_costs, nested_coordinates
from ..null.score_tests import score_statistic
from .blocks import tableaus, tableaus_to_add
from .candidates import Candidates
from .criteria import Calibrated
from .moves import Sweep
from .splicing import Splicer
from .state import PathRow, Search, has_turned
from .tableau import Tableau

_GROWTH = 0.25  # forward steps for each pass, as a share of the model
_SPARE_CANDIDATES = 4
_CANCELLATION = 1e-3  # below this, the jitter's share of a deviance begins to show
#: Rows between two exact ones stand if the middle one is right to this share of the deviance.
_FAITHFUL = 0.008
#: With several blocks, held-out errors are of these sizes. Between them they are interpolated.
_HELD_OUT_SIZES = np.unique(np.rint(1.08 ** np.arange(200)))


def next_groups(
    fit: Fit,
    splicer: Splicer,
    room: int,
    barred: Collection[int] = (),
    before: Sequence[Tableau] | None = None,
) -> Groups:
    """The working set's best groups to add, in turn, until the criterion has turned.

    With several blocks there are none: among so many groups, it is flat for dozens of sizes.
    """
    if fit.working.divided:
        return ()
    sweep = Sweep(fit, splicer, tableaus(fit, before or ()))
    values, model = [sweep.start.value], sweep.start
    for model in islice(sweep.ascent(barred), max(room, 0)):
        values.append(model.value)
        if has_turned(values):
            break
    return model.groups[len(sweep.start.groups) :]


def forward(
    search: Search, fit: Fit, size: int, at_once: int = 1, past_perfect: bool = False
) -> Task[Fit]:
    """Add the best groups of the whole design up to `size`, at least `at_once` for each pass.

    They are ranked by ‖d_j‖², which under a ridge predicts better than exact gains do.
    """
    splicer, candidates = search.splicer, Candidates(search)
    while (now := splicer.size(fit)) < size and (past_perfect or fit.deviance > fit.family.floor):
        count = min(size - now, at_once + int(_GROWTH * now))
        wanted = 3 * count // 2 + _SPARE_CANDIDATES
        best = (yield from candidates.ranking(fit, wanted))[0]
        # Further terms of the active groups enter only if they pay, so they are not counted.
        new = search.terms.beside(fit.groups, np.array(best, int))[0]
        best = best[: np.searchsorted(np.cumsum(new), wanted) + 1]
        candidates.trim(fit, best)
        search.working.admit(best)
        fit = search.fitter.renewed(fit)
        sweep = Sweep(fit, splicer, tableaus_to_add(fit, best))
        groups = [model.groups for model in islice(sweep.ascent(), count)]
        if not groups:
            break
        search.on_sweep(splicer.size(fit := fit.of(groups[-1])))
    return fit


def forward_path(search: Search, size: int) -> Task[None]:
    """Extend ``search.steps`` to `size` by forward steps alone.

    Cross-validation wants hundreds of sizes for each fold. Exchanges at each of them would cost
    many times as much, and do not predict better.
    """
    last = search.steps[max(search.steps)].groups if search.steps else search.splicer.forced
    fit = yield from forward(search, search.fit(last), size)
    order = search.terms.by_group(search.splicer.chosen(fit))
    _write(search, fit, list(order.values()), len(search.steps), False)


def write_path(search: Search, fit: Fit, further: Groups, tested: bool = False) -> None:
    """Fill ``search.steps`` with the heads of `fit`, and then with each of `further` added.

    If `tested`, each of those is credited with the lesser of its likelihood ratio and Rao's score.
    """
    forced = search.splicer.forced
    costs = dict(zip(active := fit.groups[len(forced) :], drop_costs(fit, active), strict=True))
    own = search.terms.by_group(active)
    order = sorted(own.values(), key=lambda terms: -np.float32(sum(map(costs.__getitem__, terms))))
    order += [terms for group, terms in search.terms.by_group(further).items() if group not in own]
    search.steps = {}
    _write(search, fit, order, 0, tested)


def _write(search: Search, fit: Fit, order: list[Groups], first: int, tested: bool) -> None:
    """The rows from size `first` on. `order` has each group's terms. `fit` is of one head."""
    heads, judge = list(accumulate(order, initial=search.splicer.forced))[first:], search.judge
    if not heads:
        return
    deviances, held_out, scores = _describe(search, fit, heads, tested)
    values = np.array(list(map(judge.value, deviances, heads)))
    for at, score in sorted(scores.items()):
        change = cast(Calibrated, judge).score_penalty(heads[at][-1]) - score
        values[at:] += max(change - (values[at] - values[at - 1]), 0)
    if search.fitter is not search.observed:
        deviances = _describe(search, search.observed.renewed(fit), heads, False)[0]
    rows = zip(heads, deviances.tolist(), values.tolist(), held_out.tolist(), strict=True)
    search.steps |= {size: PathRow(*row) for size, row in enumerate(rows, first)}


def _describe(
    search: Search, fit: Fit, heads: Sequence[Groups], tested: bool
) -> tuple[np.ndarray, np.ndarray, dict[int, float]]:
    """Each head's deviance and held-out deviance; and score statistics of those beyond `fit`."""
    deviances, held_out = np.zeros(len(heads)), np.full(len(heads), np.nan)
    scores: dict[int, float] = {}
    places, first = np.arange(len(heads)), search.splicer.count(heads[0])
    own, sizes = search.splicer.size(fit) - first, first + places
    if fit.working.divided:
        if search.test is None:
            return _interpolated(search, fit, heads, own), held_out, scores
        places = np.union1d([0, own, len(heads) - 1], places[np.isin(sizes, _HELD_OUT_SIZES)])
    elif fit.exact:
        return (*_nested(search, fit.of(heads[-1]), heads), scores)
    for side in (places[places <= own][::-1], places[places > own]):
        near = fit
        for at in side.tolist():
            if tested and at > own:
                scores[at] = score_statistic(search.null, near, heads[at][-1])
            near = fit if at == own else near.of(heads[at])
            deviances[at] = near.deviance
            if search.test is not None:
                held_out[at] = search.held_out(near.for_family(near.coef)[None])[0]
    deviances, held_out = (
        np.interp(sizes, sizes[places], v[places]) for v in (deviances, held_out)
    )
    return deviances, held_out, scores


def _nested(search: Search, whole: Fit, heads: Sequence[Groups]) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for every head, from the one factor of `whole`."""
    (part,), backend, working = whole.parts.values(), whole.backend, whole.working
    z = nested_coordinates(whole, part)
    ends = np.cumsum([working.n_base, *working.widths_of(whole.groups)])[list(map(len, heads))]
    deviances = whole.deviance + np.append(np.cumsum(z[::-1] ** 2)[::-1], 0)[ends]
    for at in np.flatnonzero(deviances < _CANCELLATION).tolist():
        deviances[at] = whole.of(heads[at]).deviance
    held_out = np.full(len(heads), np.nan)
    if search.test is not None:
        for span in spans(len(heads), backend.block_bytes // search.test.shape[0]):
            kept = z * (np.arange(len(z)) < ends[span, None])
            held_out[span] = search.held_out(whole.spread(part.root.after(kept)))
    return deviances, held_out


def _interpolated(search: Search, fit: Fit, heads: Sequence[Groups], own: int) -> np.ndarray:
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
            values = judge.scale * np.array(list(map(likelihood, between()))) + penalties
            if (at := int(values.argmin())) in known:
                return
            known[at] = fit.of(heads[at]).deviance

    judge, likelihood = search.judge, fit.family.neg2_log_likelihood
    penalties = np.array([judge.value(1, head) - judge.value(1, ()) for head in heads])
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
