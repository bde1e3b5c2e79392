"""Warnings of slips in the input: given when they should be, and quiet on ordinary data."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.model_selection import KFold, cross_val_score

from gsplice_gpu import GroupSplicingCox, GroupSplicingPoisson, GroupSplicingRegressor, io
from gsplice_gpu.data import slips
from tests.support.traits import LAWS

N = 400
ORDINARY = LAWS | {
    "status": lambda rng, n: rng.binomial(1, 0.2, n),
    "contrast": lambda rng, n: rng.choice([-1, 1], n),
    "trend": lambda rng, n: rng.choice([-3, -1, 1, 3], n),
    "three levels": lambda rng, n: rng.choice([-1, 0, 1], n),
    "Likert": lambda rng, n: rng.integers(-3, 4, n),
    "1 to 9": lambda rng, n: rng.integers(1, 10, n),
    "change": lambda rng, n: np.round(rng.normal(2, 1.2, n)),
    "Poisson": lambda rng, n: rng.poisson(2.5, n),
    "overdispersed": lambda rng, n: rng.negative_binomial(1, 0.5, n),
    "age": lambda rng, n: np.minimum(np.round(rng.normal(80, 10, n)), 99),
    "clipped": lambda rng, n: rng.standard_t(4, n).clip(-3, 3),
    "rounded": lambda rng, n: np.round(rng.standard_normal(n), 1),
    "percent": lambda rng, n: np.round(100 * rng.beta(5, 1, n)),
}


@pytest.mark.parametrize("n", [60, N, 5000])
@pytest.mark.parametrize("kind", ORDINARY)
def test_ordinary_values_have_no_codes(kind, n, rng):
    assert sum(bool(slips.answer_codes(1.0 * ORDINARY[kind](rng, n))) for _ in range(100)) <= 1


@pytest.mark.parametrize(
    ("kind", "codes"),
    [
        *((kind, [-999]) for kind in ("normal", "Poisson", "status", "age", "Likert")),
        *((kind, [-3, -1]) for kind in ("status", "exp(z)", "Poisson", "age", "1 to 9")),
        *((kind, [-9]) for kind in ("normal", "counts", "status")),
        *((kind, [9]) for kind in ("normal", "status", "counts")),
        *((kind, [-1]) for kind in ("exp(z)", "status", "age", "1 to 9", "overdispersed")),
        ("age", [-1, 999]),
    ],
)
def test_codes_are_found(kind, codes, rng):
    values = 1.0 * ORDINARY[kind](rng, N)
    values[:16] = np.resize(codes, 16)
    assert slips.answer_codes(values) == codes


@pytest.mark.parametrize(
    "name", ["censored", "alive", "is_Censored", "OS.cens", "CNSR", "stillAlive"]
)
def test_an_event_column_that_says_the_opposite(name, rng):
    y = pd.DataFrame({name: rng.random(N) < 0.5, "time": rng.exponential(size=N)})
    with pytest.raises(ValueError, match="says the opposite"):
        GroupSplicingCox(size=0).fit(rng.normal(size=(N, 2)), y)
    for own in ("event", "uncensored", "census", "status"):
        slips.refuse_opposite_event(own, "1")


@pytest.mark.parametrize("shape", [0.5, 1e6])
@pytest.mark.parametrize("longest", [7, 12, 90])
def test_an_exposure_in_place_of_its_logarithm(longest, shape, rng):
    exposure = rng.uniform(1, longest, 2 * N)
    counts = rng.poisson(exposure * rng.gamma(shape, 1 / shape, 2 * N))
    with pytest.raises(ValueError, match="log scale"):
        slips.refuse_unlogged_offset(counts, exposure)
    for offset in (np.log(exposure), np.log(365 * exposure), np.zeros(2 * N)):
        slips.refuse_unlogged_offset(counts, offset)


@pytest.fixture
def labelled(rng):
    ids = [f"s{i}" for i in range(N)]
    X = pd.DataFrame(rng.normal(size=(N, 6)), ids).add_prefix("x")
    K = np.kron(np.eye(N // 4), np.full((4, 4), 0.5)) + 0.5 * np.eye(N)
    return X, {
        "y": X["x1"] + np.linalg.cholesky(K) @ rng.normal(size=N) + rng.normal(size=N),
        "covariates": pd.DataFrame({"age": rng.uniform(20, 70, N)}, ids),
        "sample_weight": pd.Series(rng.uniform(1, 2, N), ids),
        "kinship": pd.DataFrame(K, ids, ids),
    }


@pytest.mark.parametrize("name", ["y", "covariates", "sample_weight", "kinship"])
def test_an_index_in_another_order(name, labelled):
    X, given = labelled
    GroupSplicingRegressor().fit(X, **given)
    moved = given[name].iloc[::-1, ::-1] if name == "kinship" else given[name].iloc[::-1]
    with pytest.raises(ValueError, match=f"index of {name} .* reorder with .loc"):
        GroupSplicingRegressor().fit(X, **given | {name: moved})
    GroupSplicingRegressor().fit(X, **given | {name: moved.to_numpy()})


def test_codes_and_other_units_in_python(labelled, tmp_path):
    X, (y, ages) = labelled[0], list(labelled[1].values())[:2]
    with pytest.raises(ValueError, match="covariate age has the value -1 in"):
        GroupSplicingRegressor().fit(X, y, covariates=ages.mask(ages > 65, -1))
    with pytest.raises(ValueError, match="y has the value -9 in"):
        GroupSplicingRegressor().fit(X, y.mask(ages["age"] > 65, -9))
    GroupSplicingRegressor(missing_values="none").fit(X, y, covariates=ages.mask(ages > 65, -1))
    io.save_model(model := GroupSplicingRegressor().fit(X, y, covariates=ages), tmp_path / "m")
    for fit in (model, io.load_model(tmp_path / "m")):
        fit.predict(X, ages + 10)
        for factor in (12, 0.01):
            with pytest.raises(ValueError, match=r"covariate age runs .* far outside"):
                fit.predict(X, factor * ages)
    expected = model.set_params(extrapolate=True).predict(X, 12 * ages)
    np.testing.assert_allclose(fit.predict(X, 12 * ages, extrapolate=True), expected)


def test_a_saved_model_takes_an_offset(labelled, rng, tmp_path):
    X, offset = labelled[0], rng.normal(0, 0.3, N)
    model = GroupSplicingPoisson().fit(X, rng.poisson(np.exp(X["x3"] / 2 + offset)), offset=offset)
    io.save_model(model, tmp_path / "m")
    eta = io.load_model(tmp_path / "m").decision_function(X, offset=offset)
    np.testing.assert_allclose(np.exp(eta), model.predict(X, offset=offset))


@pytest.mark.parametrize("kind", ["dense", "sparse", "frame", "uneven diagonal", "twins"])
def test_a_kinship_goes_through_cross_val_score(kind, labelled, rng):
    X, y, K = labelled[0], labelled[1]["y"], labelled[1]["kinship"].to_numpy().copy()
    if kind == "uneven diagonal":  # some rows are then largest at a relative
        scales = np.where(rng.random(N) < 0.05, 3, 1)
        K = (K + np.cov(rng.normal(size=(N, 2000))) / 10) * np.outer(scales, scales)
    if kind == "twins":
        K[1, 0] = K[0, 1] = 1
    given = {"sparse": sparse.csr_array(K), "frame": labelled[1]["kinship"]}.get(kind, K)
    folds, model = KFold(2, shuffle=True, random_state=0), GroupSplicingRegressor(size=1)
    expected = [
        model.fit(X.iloc[a], y.iloc[a], kinship=K[np.ix_(a, a)]).score(X.iloc[b], y.iloc[b])
        for a, b in folds.split(X)
    ]
    found = cross_val_score(model, X, y, cv=folds, params={"kinship": given}, error_score="raise")
    np.testing.assert_allclose(found, expected, rtol=1e-6)
