"""Neither the order of the samples nor that of the chromosomes changes a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
    stability_selection,
)
from gsplice_gpu.columns import loci
from tests.support.data import genotypes
from tests.support.traits import linked_calls, standard

N, EACH = 3000, 100
NAMES = np.repeat(np.arange(1, 13), EACH).astype(str)


@cache
def study():
    """Many effects are near their threshold, so any other random number would show."""
    rng = np.random.default_rng(0)
    calls = np.hstack([linked_calls(rng, N, EACH, switch=0.05) for _ in range(12)]).astype(float)
    value = standard(calls[:, 7::30]) @ rng.choice([-0.11, 0.11], 40)
    y, counts = value + rng.standard_normal(N), rng.poisson(np.exp(value) * rng.gamma(2, 0.5, N))
    traits = {"normal": y, "tied": np.digitize(y, [0, 0.7, 2]), "cases": y > 0, "counts": counts}
    return np.where(rng.random(calls.shape) < 0.01, np.nan, calls), traits


def as_listed(trait, rows=slice(None), columns=slice(None)):
    calls, traits = study()
    X, numbers = genotypes(calls[rows][:, columns]), np.arange(len(NAMES))[columns]
    X.variants["chrom"], X.variants["pos"] = NAMES[numbers], 4000 * (1 + numbers % EACH)
    X.variants["id"] = numbers.astype(str)
    return X, traits[trait][rows]


@pytest.mark.parametrize(
    ("trait", "model"),
    [
        ("normal", GroupSplicingRegressor()),
        ("tied", GroupSplicingRegressor()),
        ("tied", GroupSplicingRegressor(mixed=True)),
        ("tied", GroupSplicingRegressor(criterion="cv", effects="sparse")),
        ("cases", GroupSplicingClassifier()),
        ("counts", GroupSplicingPoisson()),
    ],
    ids=str,
)
def test_the_same_groups_and_weights(trait, model, monkeypatch):
    monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
    monkeypatch.setattr(loci, "BLOCK_COLUMNS", 80)
    model.fit(*as_listed(trait))
    groups, coef = set(model.selected_groups_), model.coef_
    assert len(groups) >= 5
    rows, columns = np.random.default_rng(1).permutation(N), np.argsort(NAMES, kind="stable")
    model.fit(*as_listed(trait, rows, columns))
    assert set(model.selected_groups_) == groups
    np.testing.assert_allclose(model.coef_, coef[columns], atol=2e-3)


@pytest.mark.filterwarnings("ignore:Inflation")
def test_a_matrix_in_any_order_and_units():
    calls, traits = study()
    X, y, rng = np.nan_to_num(calls, nan=1), traits["tied"], np.random.default_rng(2)
    rows, columns, labels = rng.permutation(N), rng.permutation(len(NAMES)), np.arange(1200) // 4
    first = GroupSplicingRegressor(labels).fit(X, y)
    other = (X * rng.choice([-7, 0.1], len(NAMES)))[rows][:, columns]
    second = GroupSplicingRegressor(labels[columns]).fit(other, -y[rows])
    assert list(second.selected_groups_) == list(first.selected_groups_)
    tests = (own.group_tests().set_index("group").sort_index() for own in (first, second))
    pd.testing.assert_frame_equal(*tests, rtol=1e-4)


def test_half_samples_follow_the_samples():
    model, rows = GroupSplicingRegressor(), np.random.default_rng(3).permutation(N)
    found = [
        stability_selection(model, *as_listed("tied", own), n_resamples=3).sort_index()
        for own in (slice(None), rows)
    ]
    assert 0 < found[0][found[0] > 0].min() < 1
    pd.testing.assert_series_equal(*found)
