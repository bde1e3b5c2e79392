"""Every design, on every backend, against one dense reference."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.backend import HOST
from gsplice_gpu.designs import open_local
from gsplice_gpu.designs.base import Weighting
from gsplice_gpu.designs.genotypes import side_by_side
from gsplice_gpu.io import read_plink
from tests.support.contract import assert_contract
from tests.support.data import genotypes, imputed, random_calls, random_dosages, write_plink


def subset_view(calls):
    """The same calls, as shuffled rows and columns of a larger file."""
    rng, (n, p) = np.random.default_rng(1), calls.shape
    rows, columns = rng.permutation(n + 6)[:n], rng.permutation(p + 3)[:p]
    whole = random_calls(rng, n + 6, p + 3)
    whole[np.ix_(rows, columns)] = calls
    return genotypes(whole)[rows][:, columns]


def two_files(calls):
    return side_by_side([genotypes(calls[:, :7]), subset_view(calls[:, 7:])])


PACKED = {"packed": genotypes, "view": subset_view, "two files": two_files}
PACKED |= {f"dosages, {name}": store for name, store in PACKED.items()}


def drawn(storage, *args, **options):
    return (random_dosages if "dosages" in storage else random_calls)(*args, **options)


COMPLETE = {
    "row-major": np.ascontiguousarray,
    "column-major": np.asfortranarray,
    "float32": lambda values: values.astype(np.float32),
    "int8": lambda values: values.astype(np.int8, order="C"),
    "csc": sparse.csc_array,
    "csr": sparse.csr_matrix,
}


@pytest.mark.parametrize("weights", ["equal", "subset", "unequal"])
@pytest.mark.parametrize("storage", [*PACKED, *COMPLETE])
def test_contract(storage, weights, backend, rng):
    calls = drawn(storage, rng, 141, 50, missing=0.1 * (storage in PACKED))
    calls[:, 2], calls[:, 3] = 2, np.nan if storage in PACKED else 0
    assert_contract(open_local((PACKED | COMPLETE)[storage](calls), backend), calls, weights, rng)


@given(
    st.sampled_from([*PACKED, "row-major", "column-major"]),
    st.integers(2, 70) | st.sampled_from([511, 512, 513, 1025, 2100]),
    st.integers(8, 60) | st.just(300),
    st.integers(1, 40),
    st.integers(1, 21),
    st.sampled_from([0.004, 0.2]),
)
def test_kernels_at_ragged_sizes(compiled, storage, n, p, width, residuals, missing):
    rng = np.random.default_rng(n * p)
    calls = drawn(storage, rng, n, p, missing=missing * (storage in PACKED))
    design = open_local((PACKED | COMPLETE)[storage](calls), HOST)
    assert_contract(design, calls, "subset", rng, width=width, residuals=residuals)


@given(
    st.sampled_from(["row-major", "column-major", "float32", "int8"]),
    st.integers(2, 40),
    st.integers(1, 30) | st.sampled_from([289, 481, 9000]),
    st.integers(1, 6),
)
@pytest.mark.slow
def test_narrow_consecutive_groups(compiled, storage, n, count, width):
    rng = np.random.default_rng(n * count)
    X = COMPLETE[storage](rng.integers(-9, 9, (n, 3 + count * width)).astype(float))
    columns = 3 + np.arange(count * width).reshape(count, width)
    weighting = Weighting(HOST, rng.dirichlet(np.ones(n)), rng.standard_normal((1, n)) + 1)
    found = open_local(X, HOST).moments(columns, weighting)
    for ours, plain in zip(found, weighting.moments(X.T[columns]), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-11)


def test_views_of_a_file_share_one_mapping(tmp_path, rng):
    X = read_plink(write_plink(tmp_path / "s", random_calls(rng, 9, 5)))
    X.to_numpy()
    assert np.shares_memory(X[2:]._beds[0].rows, X._beds[0].rows)


def test_repeated_samples(backend, rng):
    calls, rows = random_calls(rng, 60, 20), rng.integers(0, 60, 80)
    assert_contract(open_local(genotypes(calls)[rows], backend), calls[rows], "equal", rng)


@pytest.mark.parametrize("estimator", [GroupSplicingRegressor, GroupSplicingClassifier])
@pytest.mark.parametrize("storage", ["packed", "view", "two files", "dosages, two files", "csr"])
def test_every_storage_gives_the_dense_fit(storage, estimator, backend, rng):
    calls = drawn(storage, rng, 403, 700, missing=0.05 * (storage in PACKED))
    calls[:, 11], calls[:, 12] = calls[:, 10], 2 - calls[:, 10]
    dense, covariates = imputed(calls), rng.standard_normal((403, 2))
    y = dense[:, [10, 300, 651]] @ [1, -1, 1] + covariates[:, 0] + 0.5 * rng.standard_normal(403)
    y = y > np.median(y) if estimator is GroupSplicingClassifier else y
    stored = (PACKED | COMPLETE)[storage](calls)
    model = estimator(5, effects="all", ridge=1e-3 * (y.dtype == bool), device=backend)
    model.fit(stored, y, covariates=covariates)
    plain = estimator(5, effects="all", ridge=model.ridge, device="cpu").fit(
        dense, y, covariates=covariates
    )
    assert model.selected_groups_.tolist() == plain.selected_groups_.tolist()
    assert set(model.selected_groups_) == {2, 60, 130}
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-8)
    np.testing.assert_allclose(model.predict(stored, covariates), plain.predict(dense, covariates))


@pytest.mark.parametrize("options", [{"mixed": True}, {"criterion": "cv", "ridge": "cv"}])
def test_dosages_give_the_dense_fit(options, compiled, rng):
    values = random_dosages(rng, 300, 60, missing=0.05 * ("mixed" in options))
    stored, dense = two_files(values), imputed(values)
    y = (
        dense[:, 7]
        - dense[:, 50] / dense[:, 50].std()
        + 0.05 * dense.sum(axis=1)
        + 0.5 * rng.standard_normal(300)
    )
    model, plain = (
        GroupSplicingRegressor(3, effects="all", **options).fit(X, y) for X in (stored, dense)
    )
    assert {2, 16} <= set(model.selected_groups_)
    assert model.selected_groups_.tolist() == plain.selected_groups_.tolist()
    np.testing.assert_allclose(model.predict(stored), plain.predict(dense), atol=1e-3)


def test_a_sparse_matrix_too_large_to_densify(rng):
    X = sparse.random_array(
        (20_000, 500_000), density=2e-5, format="csc", random_state=rng
    )  # 80 GB dense
    X = sparse.hstack([sparse.csc_array(rng.standard_normal((20_000, 1)) + 1e8), X], format="csc")
    y = X[:, [0]].toarray()[:, 0] + 0.1 * rng.standard_normal(20_000)
    model = GroupSplicingRegressor(10, size=1).fit(X, y)
    assert model.selected_groups_.tolist() == [0]
    assert model.coef_[0] == pytest.approx(1, abs=0.01)


def test_rare_duplicate_variants_keep_their_exact_rank(compiled):
    calls = np.full((20_001, 3), 2.0)
    calls[0], calls[5, 1] = 1, np.nan
    y = np.random.default_rng(0).standard_normal(len(calls))
    model = GroupSplicingRegressor({"same": [0, 2], "all": [0, 1, 2]}, size=1)
    assert model.fit(genotypes(calls), y)._result.solution.ranks.tolist() == [1, 2]


def test_missing_calls_in_new_samples_take_the_training_mean(rng):
    calls = random_calls(rng, 200, 10)
    model = GroupSplicingRegressor(1).fit(genotypes(calls), imputed(calls)[:, 4])
    new = genotypes(np.full((3, 10), np.nan))
    np.testing.assert_allclose(model.predict(new), np.nanmean(calls[:, 4]))
    with pytest.raises(ValueError, match=r"\['rs5', 'A'\] where the model has \['rs4', 'A'\]"):
        model.predict(new[:, ::-1])


@pytest.mark.parametrize("width", [4, 120])
def test_a_variant_that_is_also_a_covariate_loses_its_rank(width, compiled, rng):
    calls = random_calls(rng, 2000, 2 * width, missing=0.01)
    calls[:, width] = calls[:, width + 1]
    dense, y = imputed(calls), rng.standard_normal(2000)
    covariates = np.column_stack([dense[:, 0], dense[:, 1:4] @ [0.3, -1, 2]])
    model = GroupSplicingRegressor(width, size=2).fit(genotypes(calls), y, covariates=covariates)
    assert model._result.solution.ranks.tolist() == [width - 2, width - 1]
