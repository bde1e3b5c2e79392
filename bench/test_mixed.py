"""The mixed model on the mice: error rates, power and prediction."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.families.gaussian import Gaussian
from gsplice_gpu.families.logistic import Logistic
from gsplice_gpu.fitting import inputs
from gsplice_gpu.fitting.analysis import Analysis
from gsplice_gpu.fitting.inputs import Data
from gsplice_gpu.fitting.problem import Settings
from gsplice_gpu.io import read_plink
from tests.support.mice import COLUMNS, split_mice
from tests.support.mixed import polygenic
from tests.support.traits import LAWS, found_and_false, plant

from .mice import data_file

pytestmark = [
    pytest.mark.usefixtures("real_data"),
]
TRAITS = 50


@cache
def mice():
    X = read_plink(data_file("mouse_hs1940"))
    X = X[:, X.to_numpy().std(axis=0) > 0]
    return X, X.to_numpy()


@pytest.mark.parametrize("effects", ["all", "adaptive"])
@pytest.mark.parametrize("law", ["normal", "exp(0.5 z)", "exp(z)", "30% cases"])
def test_polygenic_noise(law, effects, figures):
    (packed, X), rng = mice(), np.random.default_rng([2026, *law.encode()])
    traits = [polygenic(rng, X, LAWS.get(law, LAWS["normal"])(rng, len(X))) for _ in range(TRAITS)]
    family = Gaussian if law in LAWS else Logistic
    responses = [(family, y if law in LAWS else 1.0 * (y > np.quantile(y, 0.7))) for y in traits]
    # As for the many traits of one command, which share their kinship.
    analysis = Analysis(family, Settings(mixed=True, effects=effects), 10, "cpu")
    fits = analysis.each_fitted(Data.check(packed, responses[0][1], None, None), responses)
    entered = [fitted.result.size > 0 for fitted in fits]
    figures(entered=np.mean(entered))
    assert np.mean(entered) <= 0.08


def test_leaving_the_chromosome_out_would_lose_that_rate(monkeypatch, figures):
    """The route of large samples does so, and then finds a chromosome's share of the background."""
    monkeypatch.setattr(inputs, "ITERATIVE_FROM", 0)
    (packed, X), rng = mice(), np.random.default_rng(2026)
    traits = (polygenic(rng, X, rng.standard_normal(len(X))) for _ in range(TRAITS))
    fits = [GroupSplicingRegressor(10, effects="all", mixed=True).fit(packed, y) for y in traits]
    passed = np.mean([fit.group_tests()["p_value"].min() < 0.5 / X.shape[1] for fit in fits])
    figures(passed=passed, entered=np.mean([len(fit.selected_groups_) > 0 for fit in fits]))
    assert passed > 0.2


@pytest.mark.parametrize("trait", ["CD8", "MCH"])
def test_the_two_routes_agree(trait, monkeypatch, figures):
    rows = []
    for seed in range(5):
        windows, train, test = split_mice(data_file(""), trait, seed)
        fits = []
        for least in (len(train[1]) + 1, 0):
            monkeypatch.setattr(inputs, "ITERATIVE_FROM", least)
            fits.append(GroupSplicingRegressor(windows, effects="all", mixed=True).fit(*train))
        rows.append([[m.heritability_, m.score(*test), len(m.selected_groups_)] for m in fits])
        exact, ours = (np.flatnonzero(m.group_tests()["selected"]) for m in fits)
        strongest = exact[fits[0].group_tests()["statistic"].to_numpy()[exact].argmax()]
        assert np.abs(ours - strongest).min() <= 2
    for route, (h2, r2, groups) in zip(("exact", "iterative"), np.mean(rows, axis=0), strict=True):
        figures(route=route, h2=h2, r2=r2, groups=groups)
    gaps = np.diff(rows, axis=1)[:, 0]
    assert np.abs(gaps[:, 0]).max() <= 0.03
    assert abs(gaps[:, 1].mean()) <= 0.01


def test_five_variants_on_that_background(figures):
    """Each variant has 4% of the variance, the background 40%, and the errors the rest."""
    (packed, X), rng, rows = mice(), np.random.default_rng(2026), []
    for _ in range(30):
        y, variants = plant(rng, X, polygenic(rng, X, rng.standard_normal(len(X)), 0.5), 5, 0.04)
        fits = (
            GroupSplicingRegressor(10, effects="all", mixed=m).fit(packed, y) for m in (True, False)
        )
        rows.append([found_and_false(fit.selected_groups_, variants // 10) for fit in fits])
    (found, other), plain = np.mean(rows, axis=0) / [5, 1]
    figures(found=found, other=other, plain_found=plain[0], plain_other=plain[1])
    assert found >= 0.6
    assert other <= 0.3


def families_held_out(trait, seed):
    windows, X = (
        split_mice(data_file(""), trait)[0],
        read_plink(data_file("mouse_hs1940"), keep_unplaced=True),
    )
    y = pd.to_numeric(X.samples[COLUMNS[trait]], errors="coerce").to_numpy()
    family, measured = pd.factorize(X.samples["fid"])[0], ~np.isnan(y)
    out = (np.random.default_rng(seed).random(family.max() + 1) < 0.2)[family]
    return windows, *((X[rows], y[rows]) for rows in (measured & ~out, measured & out))


@pytest.mark.parametrize(("trait", "floor"), [("CD8", 0.51), ("MCH", 0.39)])
def test_prediction(trait, floor, figures):
    rows = []
    for seed in range(10):
        for windows, train, test in (
            split_mice(data_file(""), trait, seed),
            families_held_out(trait, seed),
        ):
            models = [
                GroupSplicingRegressor(windows, effects="all", mixed=m).fit(*train)
                for m in (True, False)
            ]
            rows.append([[m.score(*test), len(m.selected_groups_)] for m in models])
    means = np.reshape(rows, (10, 2, 4)).mean(axis=0)
    for held_out, (r2, groups, plain, plain_groups) in zip(
        ("mice", "families"), means, strict=True
    ):
        figures(held_out=held_out, r2=r2, groups=groups, plain=plain, plain_groups=plain_groups)
    assert means[0, 0] >= floor
