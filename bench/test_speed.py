"""Dense fits beside abess, on the same data in the same run."""

from functools import partial

import numpy as np
import pytest
from scipy.special import expit

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, metrics

from .cases import NINE, SPEED, Case, paper_max_size
from .measure import benchmarked, peak_bytes, seconds
from .peers import Adelie, abess_fit
from .tables import duration

FLOORS = {"table1": 7, "wide": 10, "tall": 10}
MOST_READS = {"table1": np.inf, "wide": 5.5, "tall": 12}


@pytest.mark.parametrize(
    ("case", "order"),
    [pytest.param(k, o, marks=[pytest.mark.headline] * (o == "C")) for k in SPEED for o in "CF"],
)
@pytest.mark.table("dense")
def test_default_fit(case, order, benchmark, row, figures):
    X, y, groups, *_ = SPEED[case].simulate(order=order)
    model, reads, theirs = GroupSplicingRegressor(5, device="cpu"), [], []

    def in_turn():  # a shared machine's speed drifts within seconds
        if case == "table1" or not theirs:
            theirs.append(seconds(lambda: abess_fit(X, y, groups, golden=True)))
        reads.append(seconds(lambda: X.T @ y))

    ours = benchmarked(benchmark, lambda: model.fit(X, y), before=in_turn)
    golden, read = np.median(theirs), np.median(reads[1:])
    memory = peak_bytes(lambda: model.fit(X, y)) / X.nbytes
    figures(ours=ours, abess_golden=golden, ratio=golden / ours, reads=ours / read, memory=memory)
    alike = GroupSplicingRegressor(5, criterion="gic", device="cpu")  # abess's criterion
    with_gic = seconds(lambda: alike.fit(X, y), 7)
    figures(with_gic=with_gic, ratio=golden / with_gic)
    shape, times = "{:,} × {:,}".format(*X.shape), list(map(duration, (ours, with_gic, golden)))
    layout = "Row" if order == "C" else "Column"
    row("dense", shape, layout, *times, f"{golden / with_gic:.0f}", f"{memory:.0%} of X")
    row("headline", f"A dense matrix of {shape}", times[0], f"abess: {times[2]}", place=5)
    assert golden / ours >= FLOORS[case]
    assert golden / with_gic >= FLOORS[case] / 2
    assert ours / read <= MOST_READS[case]
    assert case != "wide" or memory <= 0.15


@pytest.mark.parametrize("case", SPEED)
def test_full_path(case, benchmark, figures):
    """Like for like: both fit every size up to T_max."""
    X, y, groups, *_ = SPEED[case].simulate()
    model = GroupSplicingRegressor(5, max_size=paper_max_size(X, groups), device="cpu")
    ours = benchmarked(benchmark, lambda: model.fit(X, y), 3)
    theirs = seconds(lambda: abess_fit(X, y, groups, golden=False), 3 if case == "table1" else 1)
    figures(sizes=model.max_size, ours=ours, abess_sequential=theirs, ratio=theirs / ours)
    if Adelie.available:
        with Adelie() as adelie:
            figures(adelie_path=min(adelie.path(X, y, groups)[1] for _ in range(2)))
    assert ours < theirs


def test_what_robust_costs_under_normal_errors(figures):
    times = np.zeros(2)
    for case in NINE:
        X, y, groups, *_ = case.simulate()
        models = [GroupSplicingRegressor(groups, robust=r, device="cpu") for r in (True, False)]
        times += [seconds(partial(model.fit, X, y), 3) for model in models]
    figures(robust=times[0], not_robust=times[1], ratio=times[0] / times[1])
    assert times[0] <= 1.1 * times[1]


def test_logistic(figures):
    rows = []
    for seed in range(3):
        X, _, groups, coef, true = Case(2000, 10_000, 5, 10).simulate(seed)
        y = (np.random.default_rng(seed).random(len(X)) < expit(X @ coef)).astype(int)
        fits = {}

        def ours(X=X, y=y, fits=fits):
            fits["ours"] = GroupSplicingClassifier(5, device="cpu").fit(X, y).coef_

        def theirs(X=X, y=y, groups=groups, fits=fits):
            fits["abess"] = abess_fit(X, y, groups, golden=True, family="binomial")

        times = [seconds(ours, 3), seconds(theirs)]
        rows.append(times + [metrics.mcc(true, groups[c != 0], 10_000) for c in fits.values()])
    ours, theirs, our_mcc, their_mcc = np.mean(rows, axis=0)
    figures(ours=ours, abess_golden=theirs, ratio=theirs / ours, mcc=our_mcc, abess_mcc=their_mcc)
    assert theirs / ours >= 5
    assert our_mcc >= their_mcc
