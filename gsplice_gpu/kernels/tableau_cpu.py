"""One block's quadratic model, in which terms enter and leave at no cost in n, p or other blocks.

This is the sweep operator of stepwise regression. With the active slots A swept, the matrix S has
−H_AA⁻¹ among them and the Schur complement among the others. The vector v has β for them and the
gradient for the others. Any term's entry or exit then lowers the deviance by v_jᵀ S_jj⁻¹ v_j.

Each slot that is swept in or out adds a row to F, in S = gram + diagonal − Fᵀ diag(signs) F. Only
S's diagonal blocks are kept up to date. Rows have `PAD` spare entries, for vectors to overrun.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .simd import fma, lanes, load, routine, splat, store, widest

#: On the diagonal. Sweeping a shared direction in and out again leaves rounding of 1e-16 over this.
JITTER = 1e-7
PANEL, PAD = 32, 8
#: A swap is worked out exactly if the entering term would gain about this share of what the
#: leaving term does, would take over this share of it, and is among its few best.
_RIVALS_FROM, _TAKEN_OVER, RIVALS = 0.7, 0.1, 3


class Tableau(NamedTuple):
    """Of G terms with m slots, of which the widest has w, and q outputs.

    Attributes
    ----------
    gram : the block's slots are its last m rows and columns.
    starts : (G + 1,), each term's first slot.
    values : (2 q, m), v; and below it a second vector that is swept along.
    frame, signs, height : F, of which ``height[0]`` rows are in use.
    pivots : (m, w), the diagonal blocks, less `diagonal`.
    gains : (2, G), the fall in deviance as each term moves; and ‖v_j‖², the paper's measure.
    steps : (q, m), S_jj⁻¹ v_j of the active terms.
    slots, left, square : room for the slots to sweep, a product's left factor, and a system.
    """

    gram: np.ndarray
    diagonal: np.ndarray
    starts: np.ndarray
    active: np.ndarray
    values: np.ndarray
    frame: np.ndarray
    signs: np.ndarray
    height: np.ndarray
    pivots: np.ndarray
    gains: np.ndarray
    steps: np.ndarray
    slots: np.ndarray
    left: np.ndarray
    square: np.ndarray


@routine
def _add_product(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, rows: range, inner: range, columns: range,
    shift: int,
) -> None:  # fmt: skip
    """``out[rows, columns - shift] += left[: len(inner), : len(rows)].T @ right[inner, columns]``.

    It rounds the rows up to a multiple of 4 by adding zeros, and the columns up to a vector.
    """
    like, count = widest(out), rows.stop - rows.start
    for k in range(inner.stop - inner.start):
        for a in range(count, count + -count % 4):
            left[k, a] = 0
    for first in range(inner.start, inner.stop, 2 * PANEL):
        for j in range(columns.start, columns.stop, lanes(like)):
            for a in range(0, count, 4):
                i, at = rows.start + a, j - shift
                w, x = load(out, i, at, like), load(out, i + 1, at, like)
                y, z = load(out, i + 2, at, like), load(out, i + 3, at, like)
                for k in range(first, min(first + 2 * PANEL, inner.stop)):
                    vector, row = load(right, k, j, like), k - inner.start
                    w = fma(splat(like, left[row, a]), vector, w)
                    x = fma(splat(like, left[row, a + 1]), vector, x)
                    y = fma(splat(like, left[row, a + 2]), vector, y)
                    z = fma(splat(like, left[row, a + 3]), vector, z)
                store(out, i, at, w)
                store(out, i + 1, at, x)
                store(out, i + 2, at, y)
                store(out, i + 3, at, z)


@routine
def _take_off(
    out: np.ndarray, left: np.ndarray, frame: np.ndarray, weights: np.ndarray, rows: range,
    slot: int, inner: range, columns: range, shift: int,
) -> None:  # fmt: skip
    """Subtract those `inner` rows' part of Fᵀ diag(weights) F, for the slots from `slot` on."""
    for k in inner:
        for a in range(rows.stop - rows.start):
            left[k - inner.start, a] = -weights[k] * frame[k, slot + a]
    _add_product(out, left, frame, rows, inner, columns, shift)


@routine
def _add_row(
    gram: np.ndarray, diagonal: np.ndarray, target: np.ndarray, slot: int, factor: float
) -> None:
    """Add a multiple of the slot's row of gram + diagonal."""
    base = np.uint64(len(gram) - len(diagonal))
    for j in range(np.uint64(len(diagonal))):
        target[j] += factor * gram[base + np.uint64(slot), base + j]
    target[slot] += factor * diagonal[slot]


@routine
def sweep(t: Tableau, count: int, sign: float) -> None:
    """Sweep the first `count` of `slots` in, or out if the `sign` is −1."""
    frame, every = t.frame, range(len(t.diagonal))
    for done in range(0, count, PANEL):
        old, end = t.height[0], t.height[0] + min(PANEL, count - done)
        for i in range(end - old):
            _add_row(t.gram, t.diagonal, frame[old + i], t.slots[done + i], 1.0)
            for k in range(old):
                t.left[k, i] = -t.signs[k] * frame[k, t.slots[done + i]]
        _add_product(frame, t.left, frame, range(old, end), range(old), every, 0)
        for new in range(old, end):
            slot, inner = t.slots[done + new - old], range(old, new)
            _take_off(frame, t.left, frame, t.signs, range(new, new + 1), slot, inner, every, 0)
            root = np.sqrt(max(sign * frame[new, slot], JITTER / 2))
            frame[new, slot], t.signs[new] = sign * (root * root - 1), sign
            t.diagonal[slot] -= 2 * sign
            for j in every:
                frame[new, j] *= 1 / root
            for k in range(len(t.values)):
                factor = sign * t.values[k, slot] / root
                for j in every:
                    t.values[k, j] -= factor * frame[new, j]
        t.height[0] = end
        for term in range(len(t.active)):
            own, inner = range(t.starts[term], t.starts[term + 1]), range(old, end)
            _take_off(t.pivots, t.left, frame, t.signs, own, own.start, inner, own, own.start)


@routine
def gain(t: Tableau, one: int, other: int) -> float:
    """The fall in deviance as `one` term moves; and then an `other`, unless that is −1.

    It is vᵀ S⁻¹ v among their slots, by elimination. One that moves alone leaves its `steps`.
    """
    square, weights, base = t.square, t.square[-1], len(t.gram) - len(t.diagonal)
    first, width = t.starts[one], t.starts[one + 1] - t.starts[one]
    second = range(t.starts[other], t.starts[other + (other >= 0)])
    size, total = width + second.stop - second.start, 0.0
    for a in range(width):
        for b in second:
            square[a, width + b - second.start] = t.gram[base + first + a, base + b]
    swept, shift = range(t.height[0] * (other >= 0)), second.start - width
    _take_off(square, t.left, t.frame, t.signs, range(width), first, swept, second, shift)
    for i in range(size):
        slot, corner, end = (first + i, 0, width) if i < width else (i + shift, width, size)
        for j in range(i, end):
            square[i, j] = t.pivots[slot, j - corner]
        square[i, i] += t.diagonal[slot]
        for k in range(len(t.steps)):
            square[i, size + k] = t.values[k, slot]
    for i in range(size):
        top = i - i % PANEL  # a panel's first row takes all of it past the earlier panels
        rows, inner = (
            range(i, min(i + PANEL, size) if i == top else i + 1),
            range(top * (i > top), i),
        )
        _take_off(square, t.left, square, weights, rows, i, inner, range(i, size + len(t.steps)), 0)
        leaves = i < width and t.active[one]
        weights[i] = 1 / (min(square[i, i], -1e-300) if leaves else max(square[i, i], JITTER / 2))
        for k in range(len(t.steps)):
            total += weights[i] * square[i, size + k] * square[i, size + k]
    for i in range(size * (other < 0) * t.active[one] - 1, -1, -1):
        for k in range(len(t.steps)):
            rest = square[i, size + k]
            for j in range(i + 1, size):
                rest -= square[i, j] * t.steps[k, first + j]
            t.steps[k, first + i] = rest * weights[i]
    return total


@routine
def find_rivals(t: Tableau, count: int, rivals: np.ndarray, taken: np.ndarray) -> None:
    """For each of the first `count` terms in `slots`, those that might take its place; or −1.

    They are judged by what their ‖v_j‖² takes over once it has left. `taken` is room for that.
    """
    height, size, leaving = t.height[0], len(t.diagonal), t.slots
    for output in range(len(t.steps)):
        values, steps = t.values[output], t.steps[output]
        for i in range(count):
            own = range(t.starts[leaving[i]], t.starts[leaving[i] + 1])
            for slot in own:
                _add_row(t.gram, t.diagonal, t.frame[height + i], slot, steps[slot])
            for k in range(height):
                t.left[k, i] = 0
                for slot in own:
                    t.left[k, i] -= t.signs[k] * t.frame[k, slot] * steps[slot]
        rows = range(height, height + count)
        _add_product(t.frame, t.left, t.frame, rows, range(height), range(size), 0)
        for i in range(count):
            row = t.frame[height + i]
            for term in range(len(t.active)):
                taken[i, term] *= output > 0
                for j in range(t.starts[term], t.starts[term + 1]):
                    change = (
                        steps[j] ** 2 if term == leaving[i] else row[j] * (row[j] - 2 * values[j])
                    )
                    taken[i, term], row[j] = taken[i, term] + change, 0
    for i in range(count):
        held = taken[i, leaving[i]]
        for rank in range(RIVALS):
            best, most = -1, _RIVALS_FROM * held
            for term in range(len(t.active)):
                guess = t.gains[0, term] + taken[i, term]
                if not t.active[term] and taken[i, term] > _TAKEN_OVER * held and guess > most:
                    best, most = term, guess * (1 + 1e-7)
            rivals[leaving[i], rank] = best
            if best >= 0:
                taken[i, best] = 0
