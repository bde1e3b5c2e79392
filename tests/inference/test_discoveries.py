"""The search at a false-discovery rate."""

from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, io
from tests.support import summaries
from tests.support.families import ESTIMATORS, draw


@pytest.mark.parametrize("seed", range(3))
def test_orthogonal_columns_get_the_q_values_of_benjamini_and_hochberg(seed):
    rng, X = np.random.default_rng(seed), linalg.hadamard(4096, float)[:, 1:301]
    y = X[:, :30] @ rng.uniform(2, 5, 30) / 64 + rng.standard_normal(4096)
    found = GroupSplicingRegressor(fdr=0.05, robust=False).fit(X, y).summary().set_index("group")
    spread = np.std(y - X[:, found.index] @ (y @ X[:, found.index]) / 4096, ddof=len(found) + 1)
    p = 2 * stats.norm.sf(np.abs(y @ X) / 64 / spread)
    q = stats.false_discovery_control(p)
    assert set(np.flatnonzero(q < 0.02)) <= set(found.index) <= set(np.flatnonzero(q < 0.06))
    np.testing.assert_allclose(np.log(found["q_value"]), np.log(q[found.index]), 0.15, 0.4)
    assert set(np.flatnonzero(p < 0.04 / 300)) <= set(found.index[found["strict"]])
    assert (p[found.index[found["strict"]]] < 0.06 / 300).all()
    assert not found["strict"].all()


@pytest.mark.parametrize("family", [*ESTIMATORS, "binomial"])
@pytest.mark.slow
def test_every_family_finds_more(family, rng):
    X = rng.standard_normal((1500, 240))
    etas = (
        X[:, :30]
        @ rng.choice([-1, 1], (30, 3))
        * {"poisson": 0.06, "multitask": 0.03}.get(family, 0.11)
    )
    if family == "binomial":
        make, y = GroupSplicingClassifier, 2 * etas[:, 0] + rng.logistic(size=1500) > 0
    else:
        make, y = ESTIMATORS[family], draw(family, rng, etas)
    strict, lenient = (make(**rate).fit(X, y).selected_groups_ for rate in ({}, {"fdr": 0.1}))
    assert np.sum(lenient < 30) > np.sum(strict < 30)
    assert np.mean(lenient >= 30) < 0.25


@pytest.mark.parametrize("kind", ["plain", "mixed", "statistics"])
def test_genotypes(kind, tmp_path):
    y = summaries.trait(2, np.resize([0.055, -0.055], 30), list(range(5, 600, 20)))
    make = partial(GroupSplicingRegressor, mixed=kind == "mixed", always_include=[0], groups=20)
    strict, lenient = (
        model.fit_summary(summaries.scan(y), summaries.panel())
        if kind == "statistics"
        else model.fit(summaries.packed(summaries.calls()), y)
        for model in (make(), make(fdr=0.1))
    )
    found = lenient.summary()
    assert len(found) > len(strict.summary())
    assert (found["q_value"].isna() == found["always_included"]).all()
    assert (
        found["q_value"][found["strict"]].max() <= found["q_value"][~found["strict"]].min() <= 0.1
    )
    io.save_model(lenient, tmp_path / "m.json")
    assert io.load_model(tmp_path / "m.json").parameters["fdr"] == 0.1


@pytest.mark.parametrize(
    "options", [{"fdr": 1}, {"size": 2}, {"criterion": "bic"}, {"search": "golden"}]
)
def test_what_it_does_not_combine_with(options, rng):
    with pytest.raises(ValueError, match="fdr"):
        GroupSplicingRegressor(**{"fdr": 0.05} | options).fit(rng.random((30, 4)), rng.random(30))
