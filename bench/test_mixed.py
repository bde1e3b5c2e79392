"""The mixed model on the mice: error rates, power and prediction."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.io import read_plink
from tests.support.mice import COLUMNS, split_mice
from tests.support.mixed import polygenic
from tests.support.traits import found_and_false, plant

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


def test_a_trait_that_is_only_polygenic(figures):
    (packed, X), rng = mice(), np.random.default_rng(2026)
    traits = (polygenic(rng, X, rng.standard_normal(len(X))) for _ in range(TRAITS))
    entered = [
        len(GroupSplicingRegressor(10, mixed=True).fit(packed, y).selected_groups_) > 0
        for y in traits
    ]
    figures(entered=np.mean(entered))
    assert np.mean(entered) <= 0.1


def test_five_variants_on_that_background(figures):
    """Each variant has 4% of the variance, the background 40%, and the errors the rest."""
    (packed, X), rng, rows = mice(), np.random.default_rng(2026), []
    for _ in range(30):
        y, variants = plant(rng, X, polygenic(rng, X, rng.standard_normal(len(X)), 0.5), 5, 0.04)
        fits = (GroupSplicingRegressor(10, mixed=m).fit(packed, y) for m in (True, False))
        rows.append([found_and_false(fit.selected_groups_, variants // 10) for fit in fits])
    (found, other), plain = np.mean(rows, axis=0) / [5, 1]
    figures(found=found, other=other, plain_found=plain[0], plain_other=plain[1])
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


@pytest.mark.parametrize(("trait", "floor"), [("CD8", 0.51), ("MCH", 0.41)])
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
