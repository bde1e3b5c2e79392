"""What a sweep promises, against a new least-squares solve for every model."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.search.sweep import Move, Sweep
from tests.support.paper import Paper
from tests.support.solver import search_on

WIDTHS = [1, 2, 2, 3, 5, 1, 4, 37]


def problem(seed, chosen):
    """Groups drawn from a small pool of columns share directions, and repeat them."""
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(8), WIDTHS)
    X = rng.standard_normal((200, 70))[:, rng.integers(0, 70, len(labels))]
    y = X[:, :18] @ (rng.standard_normal(18) * (rng.random(18) < 0.3)) + rng.standard_normal(200)
    search = search_on(X, y, labels)
    sweep = Sweep(search.splicer, search.loss.fit(tuple(chosen)))
    return sweep, Paper(X, y, labels), search.judge.family.unit**2 / 2


def assert_promises_hold(steps, chosen, paper, to_loss):
    for step in steps:
        fall, chosen = paper.loss(chosen) - paper.loss(step.groups), step.groups
        assert step.fall * to_loss == pytest.approx(fall, abs=1e-5)
        assert step.size == len(chosen)


@given(st.integers(0, 10**6), st.sets(st.integers(0, 7)))
def test_costs_and_the_falls_of_all_kinds_of_move(seed, chosen):
    sweep, paper, to_loss = problem(seed, chosen)
    for group, cost in sweep.costs().items():
        rise = paper.loss(chosen - {group}) - paper.loss(chosen)
        assert cost * to_loss == pytest.approx(rise, abs=1e-5)
    added = list(sweep.ascent(8))
    assert len(added) == 8 - len(chosen)
    assert_promises_hold(added, chosen, paper, to_loss)
    steps = sweep.descent(range(9))
    assert_promises_hold(steps, chosen, paper, to_loss)
    last = set(steps[-1].groups) if steps else chosen
    # A sweep's penalties are those of its start, so they are a little off after a long way.
    assert min(paper.calibrated(last ^ {j}) for j in range(8)) > paper.calibrated(last) - 3


@given(st.integers(0, 10**6), st.sets(st.integers(0, 7), min_size=3))
def test_shrinking_drops_the_cheapest(seed, chosen):
    sweep, paper, _ = problem(seed, chosen)
    least = min(paper.calibrated(chosen - {group}) for group in chosen)
    assert paper.calibrated(sweep.shrunk(len(chosen) - 1)) < least + 3
    assert len(sweep.shrunk(1)) == 1


def test_a_proxy_is_swapped_for_the_true_group_unless_that_is_forbidden(rng):
    X = rng.standard_normal((400, 4))
    X[:, 1] = X[:, 0] + 0.15 * X[:, 1]
    search = search_on(X, X[:, 0] + rng.standard_normal(400), 1)
    sweep, swap = Sweep(search.splicer, search.loss.fit((1,))), Move((1,), (0,))
    assert [step.move for step in sweep.descent(range(5))] == [swap]
    assert sweep.descent(range(5), barred={0}) == sweep.descent(range(1, 2), refused={swap}) == []


def test_at_a_fixed_size_unlinked_groups_are_swapped(rng):
    X = rng.standard_normal((400, 6))
    search = search_on(X, X @ [1, 1, 0.5, 0.5, 0, 0] + 0.3 * rng.standard_normal(400), 1)
    for start in product((2, 4), (3, 5)):
        while steps := Sweep(search.splicer, search.loss.fit(start)).descent(range(2, 3)):
            assert {step.size for step in steps} == {2}
            start = steps[-1].groups
        assert set(start) == {0, 1}
