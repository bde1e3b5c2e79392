"""The coverage of credible sets on the mice, beside susieR; and the p-values of pure noise."""

import time
from functools import cache

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, credible_sets, grouping
from gsplice_gpu.io import read_plink
from tests.support.traits import LAWS, plant, standard

from .mice import data_file
from .peers import R, susie_sets

pytestmark = [
    pytest.mark.usefixtures("real_data"),
]


@cache
def mice():
    """The placed variants that vary, packed and dense; and each one's window of 10, by number."""
    X = read_plink(data_file("mouse_hs1940"))
    X = X[:, X.to_numpy().std(axis=0) > 0]
    windows = np.empty(X.shape[1], int)
    for number, columns in enumerate(grouping.windows(X.variants, count=10).values()):
        windows[columns] = number
    return X, X.to_numpy(), windows


def trait(kind, rng):
    """y, and the five windows that act on it."""
    _, dense, windows = mice()
    errors = LAWS.get(kind, LAWS["normal"])(rng, len(dense))
    if kind == "whole windows":
        true = rng.choice(windows.max() + 1, 5, replace=False)
        blocks = (standard(dense[:, windows == window]) for window in true)
        signal = sum(standard(block @ rng.standard_normal(block.shape[1])) for block in blocks)
        return np.sqrt(0.03) * signal + np.sqrt(0.85) * errors, true
    if kind == "polygenic":
        background = standard(standard(dense) @ rng.standard_normal(dense.shape[1]))
        errors = np.sqrt(0.4) * background + np.sqrt(0.6) * errors
    y, variants = plant(rng, dense, errors, 5, {"cases": 0.05, "polygenic": 0.04}.get(kind, 0.03))
    return y > np.quantile(y, 0.7) if kind == "cases" else y, windows[variants]


def our_sets(kind, y):
    X, _, windows = mice()
    estimator = GroupSplicingClassifier if kind == "cases" else GroupSplicingRegressor
    model = estimator(windows, effects="all", mixed=kind == "polygenic").fit(X, y)
    return [(signal, own["group"]) for signal, own in credible_sets(model, X, y).groupby("signal")]


def outcome(windows, true):
    return np.isin(windows, true).any(), len(set(windows))


@pytest.mark.parametrize("kind", ["normal", "whole windows", "exp(z)", "cases", "polygenic"])
def test_coverage(kind, figures):
    rng, rows = np.random.default_rng([2027, *kind.encode()]), []
    for _ in range({"normal": 200, "polygenic": 20}.get(kind, 100)):
        y, true = trait(kind, rng)
        rows += [(*outcome(own, true), signal in true) for signal, own in our_sets(kind, y)]
    held, size, selected = np.mean(rows, axis=0)
    figures(sets=len(rows), held=held, size=size, selected_is_true=selected)
    assert held >= (0.93 if kind == "normal" else 0.9)
    assert size <= 2


def variant_sets(y):
    """The columns in each credible set of a sparse model."""
    X, _, windows = mice()
    sets = credible_sets(
        GroupSplicingRegressor(windows, effects="sparse", mixed=False).fit(X, y), X, y
    )
    columns = pd.Index(X.variants["id"]).get_indexer(sets["lead"])
    return [columns[rows] for rows in sets.groupby("signal_lead").indices.values()]


def with_variants(rng):
    return plant(rng, mice()[1], rng.standard_normal(len(mice()[1])), 5, 0.03)


@pytest.mark.table("sets")
def test_coverage_of_variants(row, figures):
    rng, rows = np.random.default_rng(2029), []
    for y, true in (with_variants(rng) for _ in range(200)):
        rows += [outcome(own, true) for own in variant_sets(y)]
    held, size = np.mean(rows, axis=0)
    figures(sets=len(rows), held=held, size=size)
    row("sets", "Ours, in 200 traits", len(rows), f"{held:.0%}", f"{size:.1f}")
    assert held >= 0.93


@pytest.mark.table("sets")
def test_variants_beside_susie(row, figures):
    if not R.has("susieR"):
        pytest.skip("susieR is not installed in R")
    rng, ours, theirs, alike = np.random.default_rng(2030), [], [], []
    for y, true in (with_variants(rng) for _ in range(12)):
        own, others = variant_sets(y), susie_sets(mice()[1], y)[1]
        ours += [outcome(columns, true) for columns in own]
        theirs += [outcome(columns, true) for columns in others]
        alike += [max(len({*a} & {*b}) / len({*a} | {*b}) for b in own) for a in others]
    for name, rows in (("ours", ours), ("susieR", theirs)):
        held, size = np.mean(rows, axis=0)
        figures(tool=name, sets=len(rows), held=held, size=size, overlap=np.mean(alike))
        title = "Ours, in 12 others" if name == "ours" else "susieR's with L = 10, in those 12"
        row("sets", title, len(rows), f"{held:.0%}", f"{size:.1f}")
    right = [sum(held for held, _ in rows) for rows in (ours, theirs)]
    assert right[0] >= 0.9 * right[1]
    assert np.mean(alike) >= 0.75


def test_beside_susie(figures):
    if not R.has("susieR"):
        pytest.skip("susieR is not installed in R")
    rng, (_, dense, windows) = np.random.default_rng(2028), mice()
    ours, theirs, times = [], [], []
    our_sets("normal", trait("normal", rng)[0])  # loads the kernels
    for _ in range(12):
        (y, true), started = trait("normal", rng), time.perf_counter()
        ours += [outcome(own, true) for _, own in our_sets("normal", y)]
        elapsed, (seconds, sets) = time.perf_counter() - started, susie_sets(dense, y)
        theirs += [outcome(windows[columns], true) for columns in sets]
        times.append([elapsed, seconds])
    times = np.mean(times, axis=0)
    for name, rows, seconds in zip(("ours", "susieR"), (ours, theirs), times, strict=True):
        held, size = np.mean(rows, axis=0)
        figures(tool=name, sets=len(rows), held=held, size=size, seconds=seconds)
    assert times[1] / times[0] >= 10


@pytest.mark.parametrize("effects", ["all", "adaptive"])
@pytest.mark.parametrize("law", ["normal", "exp(z)", "counts", "5% cases"])
def test_p_values_of_noise(law, effects, figures):
    (X, _, windows), rng, rows = mice(), np.random.default_rng([2027, *law.encode()]), []
    estimator = GroupSplicingRegressor if law in LAWS else GroupSplicingClassifier
    for _ in range(300):
        y = LAWS[law](rng, len(X)) if law in LAWS else rng.random(len(X)) < 0.05
        p = estimator(windows, effects=effects, mixed=False).fit(X, y).group_tests()["p_value"]
        rows.append([(p < 0.05).mean(), (p < 0.001).mean(), p.min() < 0.05 / len(p)])
    at_5, at_01, any_significant = np.mean(rows, axis=0)
    figures(below_005=at_5, below_0001=at_01, any_significant=any_significant)
    assert at_01 < 0.0015
    assert any_significant < 0.08
