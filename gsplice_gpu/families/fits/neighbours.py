"""Which blocks of a model must be refitted when one of its groups is left out."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from .blocks import BASE, solved
from .fit import Fit

_REACH = 300  # active columns to each side, whose blocks are neighbours
#: Chance overlap with the other blocks is taken at its mean while it varies by less than this.
_STEADY = 0.005
_POWER_STEPS, _BEYOND_CHANCE, _SEED = 3, 1.3, 0x9FB21C651E98DF25
_known = WeakKeyDictionary[Fit, dict[int, list[int]]]()


def neighbours(fit: Fit) -> dict[int, list[int]]:
    """For each block with an active group: itself, the base and the blocks near it.

    Where distant blocks meet by more than chance, as in two populations, all are near.
    """
    if fit not in _known:
        working, near = fit.working, _by_position(fit)
        columns = len(fit.slots) / fit.family.outputs
        unsteady = np.sqrt(2 * columns) > _STEADY * (fit.samples - columns)
        if working.divided and (unsteady or _distant_blocks_meet(fit, near)):
            near = {number: list(near) for number in near}
        _known[fit] = {number: [BASE] * working.divided + own for number, own in near.items()}
    return _known[fit]


def _by_position(fit: Fit) -> dict[int, list[int]]:
    working, near = fit.working, dict[int, set[int]]()
    rising = sorted(fit.groups, key=working.loci.positions.__getitem__)
    numbers, ends = [working.block_of[g] for g in rising], np.cumsum(working.index.sizes[rising])
    firsts = np.minimum(np.searchsorted(ends, ends - _REACH), np.arange(len(ends)) - 1).clip(0)
    lasts = np.searchsorted(ends, ends + _REACH) + 1
    for number, first, last in zip(numbers, firsts.tolist(), lasts.tolist(), strict=True):
        near.setdefault(number, set()).update(numbers[first:last])
    return {number: sorted(near[number]) for number in sorted(near)}


def _distant_blocks_meet(fit: Fit, near: dict[int, list[int]]) -> bool:
    """Whether the model's two ends have a canonical correlation beyond what noise would give."""
    first = list(near)[: max((len(near) - 2) // 2, 1)]
    last = set(near).difference(*(near[number] for number in first))
    ends = [[fit.parts[number] for number in own] for own in (first, sorted(last))]
    slots = [np.concatenate([fit.slots[:0], *(part.slots for part in own)]) for own in ends]
    if not all(map(len, slots)):
        return False
    rows, family, rng = fit.working.rows, fit.family, np.random.default_rng(_SEED)
    curvature = family.derivatives(fit.predictor())[1]
    coef = np.zeros(fit.working.size)
    for _, own, root in ends[0]:  # a random direction within the first end
        coef[own] = root.after(rng.normal(size=(1, len(own))))[0]
    correlation = np.sqrt(len(slots[0]))
    for step in range(1, 2 * _POWER_STEPS + 1):
        vector = family.curved(curvature, rows.combine(coef / correlation, rough=True))
        own, gradient = slots[step % 2], np.zeros(fit.working.size)
        gradient[own] = rows.correlate(vector, own, True)
        coef = solved(ends[step % 2], gradient)
        correlation = np.sqrt(max(float(coef @ gradient), 1e-300))
    chance = sum(np.sqrt(len(own) / family.outputs / fit.samples) for own in slots)
    return bool(correlation > _BEYOND_CHANCE * chance)
