"""The mixed model on the mice: error rates, power and prediction."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import r2_score

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.io import read_plink
from tests.support.mice import COLUMNS, split_mice
from tests.support.mixed import polygenic
from tests.support.traits import found_and_false, plant

from .awkward_studies import gblup
from .mice import data_file

pytestmark = [
    pytest.mark.usefixtures("real_data"),
]
TRAITS = 200


@cache
def mice():
    X = read_plink(data_file("mouse_hs1940"))
    X = X[:, X.to_numpy().std(axis=0) > 0]
    return X, X.to_numpy()


@pytest.mark.table("errors")
def test_a_trait_that_is_only_polygenic(row, figures):
    (packed, X), rng = mice(), np.random.default_rng(2026)
    traits = (polygenic(rng, X, rng.standard_normal(len(X))) for _ in range(TRAITS))
    entered = [
        len(GroupSplicingRegressor(10, mixed=True).fit(packed, y).selected_groups_) > 0
        for y in traits
    ]
    figures(entered=np.mean(entered))
    case = "The mice, with a trait that is 40% polygenic"
    row("errors", case, f"{np.mean(entered):.1%}", "[Below](#relatives)", place=1)
    assert np.mean(entered) <= 0.1


@pytest.mark.table("relatives")
def test_five_variants_on_that_background(row, figures):
    """Each variant has 4% of the variance, the background 40%, and the errors the rest."""
    (packed, X), rng, rows = mice(), np.random.default_rng(2026), []
    for _ in range(30):
        y, variants = plant(rng, X, polygenic(rng, X, rng.standard_normal(len(X)), 0.5), 5, 0.04)
        fits = (GroupSplicingRegressor(10, mixed=m).fit(packed, y) for m in (True, False))
        rows.append([found_and_false(fit.selected_groups_, variants // 10) for fit in fits])
    (found, other), plain = np.mean(rows, axis=0) / [5, 1]
    figures(found=found, other=other, plain_found=plain[0], plain_other=plain[1])
    row("relatives", "With the mixed model", f"{found:.0%}", f"{other:.1f}")
    row("relatives", "`--no-mixed`", f"{plain[0]:.0%}", f"{plain[1]:.1f}")
    assert found >= 0.79
    assert other <= 0.3


def test_a_major_gene_brings_in_no_neighbour(figures):
    (packed, X), rng, rows = mice(), np.random.default_rng(2026), []
    for _ in range(20):
        y, variant = plant(rng, X, polygenic(rng, X, rng.standard_normal(len(X))), 1, 0.5)
        rows.append(
            found_and_false(
                GroupSplicingRegressor(10, mixed=True).fit(packed, y).selected_groups_,
                variant // 10,
            )
        )
    found, other = np.mean(rows, axis=0)
    figures(found=found, other=other)
    assert found == 1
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


def by_gblup(train, test):
    calls, y = np.vstack([train[0].to_numpy(), test[0].to_numpy()]), np.append(train[1], test[1])
    known = np.arange(len(y)) < len(train[1])
    return r2_score(test[1], gblup(calls, y, known)[~known])


@pytest.mark.table("prediction")
@pytest.mark.parametrize(("trait", "floor"), [("CD8", 0.51), ("MCH", 0.41)])
def test_prediction(trait, floor, row, figures):
    """Means of ten splits."""
    splits = {"mice": partial(split_mice, data_file("")), "families": families_held_out}
    means = {}
    for name, split in splits.items():
        ours, theirs = means[name] = np.mean(
            [
                (GroupSplicingRegressor(windows).fit(*train).score(*test), by_gblup(train, test))
                for windows, train, test in (split(trait, seed) for seed in range(10))
            ],
            axis=0,
        )
        figures(held_out=name, r2=ours, gblup=theirs)
        case = f"The mice's {trait}, with a fifth of the {name} held out, default flags"
        row("prediction", case, f"{ours:.3f}", f"GBLUP: {theirs:.3f}", place=2)
    assert means["mice"][0] >= floor
