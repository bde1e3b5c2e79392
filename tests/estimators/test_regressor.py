import gc
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.base import clone

from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu.backend import progress, to_host
from tests.support.data import easy, least_squares

X, y, GROUPS, _, TRUE = easy()
N = len(y)


def chosen(model):
    return set(model.selected_groups_.tolist())


def test_coefficients_equal_weighted_least_squares_with_covariates(backend, rng):
    covariates, weights = X[:, :2] + 5 + rng.standard_normal((N, 2)), rng.uniform(0.2, 3, N)
    target = y + covariates @ [3, -2]
    on_device = [backend.upload(array) for array in (X, target, weights, covariates)]
    model = Regressor(3, device="cpu" if backend.is_host else "auto").fit(*on_device)
    assert chosen(model) == set(TRUE)
    assert model.device_ == backend.name
    assert type(model.coef_) is type(on_device[0])
    active, coef = np.isin(GROUPS, TRUE), to_host(model.coef_)
    columns = np.column_stack([covariates, X[:, active]])
    expected = least_squares(columns, target, weights)
    fitted = [model.intercept_, *to_host(model.covariate_coef_), *coef[active]]
    np.testing.assert_allclose(fitted, expected, rtol=1e-9)
    assert not coef[~active].any()
    predicted = model.predict(on_device[0], on_device[3])
    assert type(predicted) is type(on_device[0])
    np.testing.assert_allclose(to_host(predicted), expected[0] + columns @ expected[1:])


def test_without_an_intercept(backend):
    shifted = np.column_stack([X + 1, np.ones((N, 3))])
    model = Regressor(3, fit_intercept=False, device=backend).fit(shifted, y + 50)
    assert chosen(model) == {*TRUE, 30}  # the constant group now carries the mean
    assert model.intercept_ == 0
    active = shifted[:, model.coef_ != 0]
    np.testing.assert_allclose(model.predict(shifted), active @ np.linalg.lstsq(active, y + 50)[0])


def test_a_group_nearly_explained_by_a_covariate_is_still_found(rng):
    wide, covariate = rng.standard_normal((200, 400)), 1000 * rng.standard_normal(200)
    target = wide[:, 7] + rng.standard_normal(200)
    wide[:, 7] += covariate
    wide[:, 8] = covariate
    model = Regressor().fit(wide, target, covariates=covariate)
    assert chosen(model) == {7}
    assert model._result.solution.ranks[8] == 0


def test_summary_orders_groups_by_the_cost_of_dropping_them():
    model = Regressor([f"g{j}" for j in GROUPS]).fit(X, y)
    table = model.summary()

    def rss(groups):
        columns = X[:, np.isin(GROUPS, groups)]
        fitted = least_squares(columns, y)
        return np.sum((y - fitted[0] - columns @ fitted[1:]) ** 2)

    costs = {f"g{j}": N * np.log(rss(TRUE[j != TRUE]) / rss(TRUE)) for j in TRUE}
    assert (
        list(table["group"]) == list(model.selected_groups_) == sorted(costs, key=costs.get)[::-1]
    )
    np.testing.assert_allclose(table["importance"], table["group"].map(costs), rtol=1e-6)
    assert (table["size"] == 3).all()
    assert (table["rank"] == 3).all()


def test_a_series_of_labels_is_matched_by_column_name():
    frame = pd.DataFrame(X).add_prefix("x")
    assert chosen(Regressor(pd.Series(GROUPS, frame.columns)[::-1]).fit(frame, y)) == set(TRUE)


def test_progress_is_shown_only_on_request(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    Regressor(3).fit(X, y)
    assert capsys.readouterr().err == ""
    Regressor(3, verbose=True).fit(X, y)
    printed = capsys.readouterr().err
    assert "1 sweep, 3 groups" in printed
    assert "Reading X" in printed
    assert "\r" not in printed
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    Regressor(3, verbose=True).fit(X, y)
    assert "\r" in capsys.readouterr().err


@given(st.permutations(range(90)), st.sampled_from([str, lambda j: 7 * j - 40, lambda j: (j, "x")]))
def test_labels_may_be_anything_in_any_order(order, rename):
    model = Regressor([rename(j) for j in GROUPS[order].tolist()]).fit(X[:, order], y)
    plain = Regressor(3).fit(X, y)
    assert model.selected_groups_.tolist() == [rename(j) for j in plain.selected_groups_.tolist()]
    np.testing.assert_allclose(model.coef_, plain.coef_[order], atol=1e-10)


def test_overlapping_groups_by_name(backend, rng):
    frame = pd.DataFrame(rng.standard_normal((N, 12)), columns=list("abcdefghijkl"))
    target = frame[list("abcde")].sum(axis=1) + 0.1 * rng.standard_normal(N)
    frame["l"] = np.nan  # in no group, so never looked at
    groups = {"left": list("abc"), "right": list("cde"), "noise": [5, 6], "inner": "c"}
    model = Regressor(groups, device=backend).fit(frame, target)
    assert chosen(model) == {"left", "right"}
    expected = least_squares(frame[list("abcde")], target.to_numpy())
    np.testing.assert_allclose([model.intercept_, *model.coef_[:5]], expected)
    assert model.score(frame, target) > 0.99


def test_redundant_columns_change_nothing(backend, rng):
    level = rng.integers(0, 3, N)
    dummies, target = np.eye(3)[level], y + 2 * level
    lean = np.column_stack([X, dummies[:, :2]])
    padding = np.column_stack([dummies[:, 2], X[:, 3 * TRUE[0]], np.full((N, 3), 0.1)])
    full = np.column_stack([lean, padding])
    labels = [*GROUPS, 30, 30, 30, TRUE[0], TRUE[1], 31, 31]
    model, plain = (
        Regressor(labels, device=backend).fit(full, target),
        Regressor(3).fit(lean, target),
    )
    np.testing.assert_allclose(model.predict(full), plain.predict(lean), atol=1e-9)
    np.testing.assert_allclose(model.path_["criterion"], plain.path_["criterion"])
    assert not model.coef_[-3:].any()


def test_of_two_identical_groups_the_first_is_selected(backend):
    doubled = np.column_stack([X, X[:, np.isin(GROUPS, TRUE)]])
    assert chosen(Regressor(3, device=backend).fit(doubled, y)) == set(TRUE)


@pytest.mark.parametrize("options", [{}, {"criterion": "bic", "max_size": 5}, {"size": 3}])
def test_a_group_wider_than_the_sample_is_named_and_left_out(options, rng):
    wide = np.column_stack([X, rng.standard_normal((N, N + 10))])
    with pytest.warns(UserWarning, match="too small for their rank.*'huge'"):
        model = Regressor([*GROUPS.tolist(), *["huge"] * (N + 10)], **options).fit(wide, y)
    assert chosen(model) == set(TRUE)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 0), (1e-6, 0), (1, 1e8)])
def test_units_and_origins_do_not_matter(scale, shift, backend, rng):
    wide = np.column_stack([X, rng.standard_normal((N, 600))])
    plain, moved = Regressor(3).fit(wide, y), wide.copy()
    moved[:, ::2] = moved[:, ::2] * scale + shift
    model = Regressor(3, device=backend).fit(moved, y * scale + shift)
    assert model.path_["groups"].map(set).tolist() == plain.path_["groups"].map(set).tolist()
    np.testing.assert_allclose(
        (model.predict(moved) - shift) / scale, plain.predict(wide), atol=1e-6
    )


@pytest.mark.parametrize("search", ["sequential", "golden"])
@pytest.mark.parametrize("value", [0.0, 0.1, 1e8])
def test_a_constant_response_gives_the_intercept(value, search):
    with pytest.warns(UserWarning, match="y is constant"):
        model = Regressor(3, search=search).fit(X, np.full(N, value))
    assert chosen(model) == set()
    assert model.intercept_ == pytest.approx(value)
    assert np.isfinite(model.path_["criterion"]).all()


@pytest.mark.parametrize("criterion", ["calibrated", "gic", "bic", "ebic", "cv"])
@pytest.mark.parametrize("seed", range(3))
def test_a_noiseless_response_gives_exactly_the_true_groups(criterion, seed):
    data = easy(n_groups=200, informative=5, noise=0, seed=seed)
    for search in ("sequential", "golden")[: 1 if criterion == "cv" else 2]:
        model = Regressor(3, criterion=criterion, search=search).fit(data.X, data.y)
        assert chosen(model) == set(data.true_groups)
        np.testing.assert_allclose(model.coef_, data.coef, atol=1e-10)


def test_a_faint_group_is_found_beside_a_huge_one():
    model = Regressor(3).fit(X, y + 1e5 * X[:, 0])
    assert chosen(model) == {0, *TRUE}


@pytest.mark.parametrize("width", [1, 5, 30])
def test_under_noise_an_always_included_group_stands_alone(width, rng):
    wide, noise = rng.standard_normal((N, 8 * width)), rng.standard_normal(N)
    model = Regressor(width, always_include=[4]).fit(wide, noise)
    assert chosen(model) == {4}
    assert all(
        4 in row.groups and len(row.groups) == row.size + 1 for row in model.path_.itertuples()
    )
    assert model.summary()["always_included"].all()
    assert chosen(Regressor(width, always_include=4, size=0).fit(wide, noise)) == {4}


def test_rows_of_weight_zero_are_as_if_deleted(backend, rng):
    keep = rng.random(N) < 0.7
    spoiled, target = X.copy(), y.copy()
    spoiled[~keep], target[~keep] = 1e9, -1e9
    model = Regressor(3, device=backend).fit(spoiled, target, sample_weight=keep)
    plain = Regressor(3).fit(X[keep], y[keep])
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-10)
    np.testing.assert_allclose(model.path_["criterion"], plain.path_["criterion"])


def test_integer_weights_repeat_rows_and_their_scale_is_ignored(rng):
    weights = rng.integers(1, 4, N)
    repeated = Regressor(3, size=3).fit(X.repeat(weights, axis=0), y.repeat(weights))
    model, scaled = (Regressor(3).fit(X, y, sample_weight=k * weights) for k in (1, 1000))
    np.testing.assert_allclose(model.coef_, repeated.coef_, atol=1e-10)
    np.testing.assert_allclose(model.path_["criterion"], scaled.path_["criterion"])


def memory_mapped(values, folder):
    np.save(folder / "x.npy", values)
    return np.load(folder / "x.npy", mmap_mode="r")


STORAGES = {
    "row-major": lambda values, _: np.ascontiguousarray(values),
    "float32": lambda values, _: values.astype(np.float32),
    "float16": lambda values, _: values.astype(np.float16),
    "int8": lambda values, _: values.astype(np.int8, order="C"),
    "big-endian": lambda values, _: values.astype(">f8"),
    "strided": lambda values, _: values.repeat(2, 0).repeat(2, 1)[::2, ::2],
    "reversed": lambda values, _: values[::-1, ::-1].copy()[::-1, ::-1],
    "memory-mapped": memory_mapped,
    "frame": lambda values, _: pd.DataFrame(values).astype({0: "Int64", 1: "float32", 2: object}),
    "list": lambda values, _: values.tolist(),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("kernels", [False, True])
@pytest.mark.slow
def test_storage_does_not_matter_and_is_left_unchanged(storage, kernels, tmp_path, request):
    values = np.round(10 * easy(n_groups=130).X)
    target = values[:, :6].sum(axis=1) + y
    plain = Regressor(3).fit(values, target)
    if kernels:
        request.getfixturevalue("compiled")
    stored = STORAGES[storage](values, tmp_path)
    model = Regressor(3).fit(stored, target)
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-10)
    np.testing.assert_allclose(model.predict(stored), plain.predict(values))
    np.testing.assert_array_equal(np.asarray(stored, float), values)


def test_booleans_are_numbers():
    assert chosen(Regressor(3).fit(X > 0, 3.0 * (X[:, 4] > 0) + 0.1 * X[:, 0] ** 2)) == {1}


@pytest.mark.parametrize("order", "CF")
def test_x_is_not_copied(order, rng):
    wide = np.asarray(rng.standard_normal((500, 40_000), np.float32), order=order)
    model, target = Regressor(5), wide[:, 3] + rng.standard_normal(500)
    model.fit(wide, target)  # loads the kernels
    tracemalloc.start()
    model.fit(wide, target)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * wide.nbytes


@pytest.mark.slow
def test_pickle_clone_and_a_hundred_refits():
    model = Regressor(3, size=2).fit(X, y)
    expected = model.predict(X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), expected)
    np.testing.assert_array_equal(clone(model).fit(X, y).predict(X), expected)
    assert len(pickle.dumps(model)) < X.nbytes / 5
    held = []
    tracemalloc.start()
    for _ in range(2):
        for _ in range(50):
            model.fit(X, y)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < X.nbytes
    np.testing.assert_array_equal(model.predict(X), expected)


def test_covariates_are_matched_by_name(rng):
    frame = pd.DataFrame(rng.standard_normal((N, 2)), columns=["age", "bmi"])
    model = Regressor(3).fit(X, y + frame["age"], covariates=frame)
    np.testing.assert_array_equal(model.predict(X, frame[["bmi", "age"]]), model.predict(X, frame))
    with pytest.raises(ValueError, match=r"lacks \['bmi'\]"):
        model.predict(X, frame[["age"]])
    with pytest.raises(ValueError, match="fitted with 2 covariates but got 0"):
        model.predict(X)


def test_a_size_that_cannot_be_reached_warns():
    with pytest.warns(UserWarning, match="Only 2 of the 30 groups"):
        Regressor(3, size=30).fit(X[:9], y[:9])
