"""Stepwise moves within one block: drop, add and swap terms while the criterion falls."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .moves import (
    ACTIVE,
    CLEAR_RISE,
    DESCEND,
    FORM,
    GROW,
    LONG_PATIENCE,
    MAY_MOVE,
    MAY_SWAP,
    MOVES_EACH,
    NUMBER,
    OWNER,
    PATIENCE,
    RELATIVE_THRESHOLD,
    SHRINK,
    Rules,
)
from .simd import inlined, kernel, routine
from .tableau_cpu import (
    JITTER,
    PAD,
    PANEL,
    RIVALS,
    Tableau,
    find_rivals,
    gain,
    sweep,
)

_ROUNDING = 1e-6  # of a term's cost, which a copy of it may seem to beat
_CANCELLATION = 1e-5  # a deviance that has fallen this far has lost too many digits to go on from
_EXACT, _ROUGH = range(2)  # the rows of a tableau's gains
_DEVIANCE, _COLUMNS, _GROUPS = range(3)  # a block's state: the last two count from its start


class _Block(NamedTuple):
    """`held` has, at each group's `OWNER`, its number of active terms, and their form."""

    tableau: Tableau
    rules: Rules
    terms: np.ndarray
    penalties: np.ndarray
    held: np.ndarray
    state: np.ndarray


@kernel
def moves(
    gram: np.ndarray,
    first: int,
    last: int,
    starts: np.ndarray,
    terms: np.ndarray,
    penalties: np.ndarray,
    refused: np.ndarray,
    ridge: np.ndarray,
    vectors: np.ndarray,
    given: np.ndarray,
    gains: np.ndarray,
    log: np.ndarray,
) -> int:
    """Make the moves of the terms at the places from `first` to `last`, and give their number.

    Parameters
    ----------
    starts, terms, penalties : by place: the first slot, a row of the table, and the penalty.
    refused : (pairs, 2), the places of swaps that may not be made.
    ridge, vectors : by slot. The second is (3, outputs, slots): coefficients, gradient and excess.
    given : the `Rules`.
    gains : (2, places), for the tableau's at the start.
    log : from row ``MOVES_EACH * first``, for each move: the places that leave and enter, or −1;
        the fall in the criterion, or NaN if it holds only with the next; and the fall in deviance.
    """
    count, slot, q = last - first, starts[first], vectors.shape[1]
    size, width, inside = starts[last] - slot, 0, 0
    local, own = np.zeros(count + 1, np.int64), np.zeros((count, 6), np.int64)
    held, costs = np.zeros((count, 2), np.int64), np.zeros(count)
    for at in range(count):
        local[at + 1], costs[at] = starts[first + at + 1] - slot, penalties[first + at]
        width = max(width, local[at + 1] - local[at])
        for field in range(6):
            own[at, field] = terms[first + at, field] - first * (field == OWNER)
        if own[at, ACTIVE]:
            inside += local[at + 1] - local[at]
            held[own[at, OWNER], 0] += 1
            held[own[at, OWNER], 1] = own[at, FORM]
    rows, active = inside + size + 3 * width + 2 * PANEL, np.zeros(count, np.int64)
    rivals, taken = np.zeros((count, RIVALS), np.int64), np.zeros((PANEL, count))
    t = Tableau(
        gram,
        np.zeros(size),
        local,
        active,
        np.zeros((2 * q, size)),
        np.zeros((rows + PANEL + 4, size + PAD)),
        np.zeros(rows),
        np.zeros(1, np.int64),
        np.zeros((size + 4, width + PAD)),
        np.zeros((2, count)),
        np.zeros((q, size)),
        np.zeros(size, np.int64),
        np.zeros((rows, max(width, PANEL) + 4)),
        np.zeros((2 * width + 5, 2 * width + q + PAD)),
    )
    for at in range(count):
        active[at] = own[at, ACTIVE]
        for rank in range(RIVALS):
            rivals[at, rank] = -1
    _begin(t, ridge, vectors, slot)
    _appraise(t)
    for at in range(count):
        gains[0, first + at], gains[1, first + at] = t.gains[0, at], t.gains[1, at]
    g, state = given, np.zeros(3)
    rules = Rules(g[0], g[1], g[2], g[3], g[4], g[5], g[6], g[7], g[8], g[9], g[10])
    block, state[_DEVIANCE] = _Block(t, rules, own, costs, held, state), g[1]
    return _descend(block, first, refused, log, rivals, taken)


@inlined
def _begin(t: Tableau, ridge: np.ndarray, vectors: np.ndarray, first: int) -> None:
    """With the active terms swept in.

    What the fit left of their gradient is swept along. For a copy of an active column it would
    otherwise be divided by the jitter.
    """
    q, base, count = len(t.steps), len(t.gram) - len(t.diagonal), 0
    for term in range(len(t.active)):
        start = t.starts[term]
        for slot in range(start, t.starts[term + 1]):
            t.diagonal[slot] = ridge[first + slot] + JITTER
            for other in range(start, t.starts[term + 1]):
                t.pivots[slot, other - start] = t.gram[base + slot, base + other]
            t.slots[count], count = slot, count + t.active[term]
            for k in range(2 * q):
                t.values[k, slot] = vectors[1 + k // q, k % q, first + slot]
    sweep(t, count, 1.0)
    for term in range(len(t.active)):
        for slot in range(t.starts[term], t.starts[term + 1] * t.active[term]):
            for k in range(q):
                t.values[k, slot] += vectors[0, k, first + slot] - t.values[q + k, slot]


@inlined
def _appraise(t: Tableau) -> None:
    for term in range(len(t.active)):
        t.gains[_EXACT, term], t.gains[_ROUGH, term] = gain(t, term, -1), 0.0
        for k in range(len(t.steps)):
            for slot in range(t.starts[term], t.starts[term + 1]):
                t.gains[_ROUGH, term] += t.values[k, slot] * t.values[k, slot]


@routine
def _benefit(block: _Block, leaving: int, entering: int, fall: float) -> float:
    """The fall in the criterion from a move with that `fall` in deviance; −inf if it is barred."""
    rules, terms, held, state = block.rules, block.terms, block.held, block.state
    starts, columns, groups, penalty = block.tableau.starts, state[_COLUMNS], state[_GROUPS], 0.0
    if leaving >= 0:
        columns -= starts[leaving + 1] - starts[leaving]
        groups -= held[terms[leaving, OWNER], 0] == 1
        penalty -= block.penalties[leaving]
    if entering >= 0:
        owner = terms[entering, OWNER]
        others = held[owner, 0] - (leaving >= 0 and terms[leaving, OWNER] == owner)
        if others and held[owner, 1] != terms[entering, FORM]:
            return -np.inf
        columns += starts[entering + 1] - starts[entering]
        groups += others == 0
        penalty += block.penalties[entering]
    outputs = len(block.tableau.steps)
    if outputs * columns > rules.columns or not -rules.fewer <= groups <= rules.more:
        return -np.inf
    before = state[_DEVIANCE]
    after = max(before * (1 + RELATIVE_THRESHOLD) - fall, rules.floor)
    fall = rules.rate * (np.log(before / after) if rules.logarithmic else before - after)
    fall -= rules.least * block.penalties[max(leaving, entering)]
    return fall - penalty / max(1 - rules.growth * outputs * min(columns, state[_COLUMNS]), 0.05)


@routine
def _best(block: _Block, leaving: bool, measure: int) -> tuple[int, float]:
    """The best term to leave or to enter, by that row of the gains, and its exact benefit.

    Of equals to seven digits, the lowest number enters and the highest leaves. An active group
    takes a further term only if that pays.
    """
    t, terms, best, most, benefit = block.tableau, block.terms, -1, -np.inf, -np.inf
    for at in range(len(terms)):
        if t.active[at] != leaving or not terms[at, MAY_MOVE]:
            continue
        old, new = (at, -1) if leaving else (-1, at)
        score = _benefit(block, old, new, t.gains[measure, at])
        if score == -np.inf or (not leaving and block.held[terms[at, OWNER], 0] and score <= 0):
            continue
        tie = abs(score - most) <= 1e-7 * (abs(score) + block.penalties[at])
        if (terms[at, NUMBER] > terms[best, NUMBER]) == leaving if tie else score > most:
            best, most, benefit = at, score, _benefit(block, old, new, t.gains[0, at])
    return best, benefit


@inlined
def _list_swaps(block: _Block, rivals: np.ndarray, taken: np.ndarray) -> None:
    t, count = block.tableau, 0
    for at in range(len(rivals)):
        if t.active[at] and block.terms[at, MAY_SWAP]:
            t.slots[count], count = at, count + 1
        if count == PANEL or at == len(rivals) - 1:
            find_rivals(t, count, rivals, taken)
            count = 0


@inlined
def _next_swap(
    block: _Block, first: int, refused: np.ndarray, rivals: np.ndarray
) -> tuple[int, int, float]:
    """The best of the first listed term's swaps that helps, with its benefit. It is struck off."""
    t, best, most = block.tableau, -1, 0.0
    for old in range(len(rivals)):
        for rank in range(RIVALS):
            new, rivals[old, rank] = rivals[old, rank], -1
            if new < 0 or t.active[new] or not (t.active[old] and block.terms[new, MAY_SWAP]):
                continue
            benefit = _benefit(block, old, new, gain(t, old, new) + _ROUNDING * t.gains[0, old])
            for pair in range(len(refused)):
                if refused[pair, 0] == first + old and refused[pair, 1] == first + new:
                    benefit = 0.0
            if benefit > most * (1 + 1e-7):
                best, most = new, benefit
        if best >= 0:
            return old, best, most
    return -1, best, most


@inlined
def _move(block: _Block, at: int) -> None:
    """Let a term enter, or leave if it is active."""
    t, state, owner = block.tableau, block.state, block.terms[at, OWNER]
    t.active[at] = 1 - t.active[at]
    sign = 2 * t.active[at] - 1
    state[_DEVIANCE] = max(state[_DEVIANCE] - t.gains[0, at], block.rules.floor)
    state[_COLUMNS] += sign * (t.starts[at + 1] - t.starts[at])
    state[_GROUPS] += sign * (block.held[owner, 0] == (sign < 0))
    block.held[owner, 0] += sign
    block.held[owner, 1] = block.terms[at, FORM]
    for slot in range(t.starts[at], t.starts[at + 1]):
        t.slots[slot - t.starts[at]] = slot
    sweep(t, t.starts[at + 1] - t.starts[at], 1.0 * sign)
    _appraise(t)


@inlined
def _descend(
    block: _Block,
    first: int,
    refused: np.ndarray,
    log: np.ndarray,
    rivals: np.ndarray,
    taken: np.ndarray,
) -> int:
    """Drops come first, then entries by the paper's measure, swaps, and entries by exact gain.

    While much is unexplained, true terms may not pay one at a time. So a block that `climbs` goes
    on adding terms, and keeps them if they pay together before the criterion has turned.
    """
    t, rules, state = block.tableau, block.rules, block.state
    forced, made, debt = rules.goal != DESCEND, 0, 0.0
    least = max(_CANCELLATION * rules.deviance, rules.floor)
    for count in range(MOVES_EACH * len(rivals)):
        full = t.height[0] + len(t.square) > len(t.signs)
        if full or (state[_DEVIANCE] <= least and rules.goal != SHRINK):
            break
        (old, benefit), new = _best(block, True, _EXACT), -1
        if count > made or rules.goal == GROW or not (forced or benefit > 0):
            old, (new, benefit) = -1, _best(block, False, _ROUGH)
        if not (forced or count > made or benefit > 0):
            rough, loss, benefit = new, benefit, 0.0
            for exhausted in range(2):
                if benefit <= 0:
                    if exhausted:
                        _list_swaps(block, rivals, taken)
                    old, new, benefit = _next_swap(block, first, refused, rivals)
            if benefit <= 0:
                new, benefit = _best(block, False, _EXACT)
            if benefit <= 0:
                new, benefit = rough if rules.climbs else -1, loss
        if max(old, new) < 0:
            break
        before, debt = state[_DEVIANCE], debt - benefit
        for at in (old, new):
            if at >= 0:
                _move(block, at)
        row = MOVES_EACH * first + count
        log[row, 0], log[row, 1] = old + first * (old >= 0), new + first * (new >= 0)
        log[row, 2], log[row, 3] = np.nan, before - state[_DEVIANCE]
        if forced or debt < 0:
            made, debt, log[row, 2] = count + 1, 0.0, -debt
        elif count - made + 1 >= (PATIENCE if debt > CLEAR_RISE and benefit < 0 else LONG_PATIENCE):
            break
    return made
