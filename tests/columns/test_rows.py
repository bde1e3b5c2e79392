"""Rows that stay packed, against the same rows held as numbers."""

import tracemalloc
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import HOST
from gsplice_gpu.columns import working_set
from gsplice_gpu.columns.basis import Frame, covariate_basis
from gsplice_gpu.columns.packed_rows import PackedRows
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.designs import open_local
from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.designs.crosses import Pair
from gsplice_gpu.designs.genotypes import Bed, Genotypes
from tests.support.data import genotypes, imputed, least_squares, random_calls
from tests.support.traits import linked_calls


def check_rows(backend, seed, weighting, intercept, ridge):
    rng, n = np.random.default_rng(seed), 150 + seed % 7
    calls = random_calls(rng, n, 40)
    calls[:, 1], calls[:, 2:4], calls[:, 9] = calls[:, 0], 2, calls[:, 4]
    weights = {"equal": np.ones(n), "subset": rng.random(n) < 0.7, "unequal": rng.random(n)}[
        weighting
    ]
    weights = weights / weights.sum()
    dense = imputed(calls, weights)
    # The second covariate leaves a direction of group 5 too weak for a Gram matrix.
    covariates = np.column_stack(
        [rng.standard_normal(n) + 3, dense[:, 12] + 1e-5 * rng.standard_normal(n)]
    )
    frame = Frame(
        backend, weights, intercept, covariate_basis(covariates, weights, intercept).rows, ridge
    )
    index = index_groups(np.repeat(np.arange(10), [2, 2, 1, 4, 1, 5, 5, 3, 8, 9]), 40)
    working = working_set.WorkingSet(
        open_local(genotypes(calls), backend), index, frame, SimpleNamespace(means=weights @ dense)
    )
    assert isinstance(working.rows, PackedRows)
    for groups in ([5, 0], [1, 2, 3, 4], None, [9, 8, 0, 7]):
        working.keep([4, 5, 2]) if groups is None else working.admit(groups)
        rows = [frame.base]
        for group, member in working.members.items():
            columns = (dense - intercept * weights @ dense)[:, index.members(group)].T
            rows.append(
                member.factor
                @ (columns - (columns * weights) @ frame.covariates.T @ frame.covariates)
            )
        Z, close = np.vstack(rows), partial(np.testing.assert_allclose, atol=1e-7)
        ((_, gram),) = working.blocks
        close(gram, (Z * weights) @ Z.T + np.diag(working.penalty))
        close(gram.diagonal(), 1)
        coef, vectors = rng.standard_normal((6, len(Z))), rng.random((2, n)) / n
        close(backend.download(working.rows.combine(coef)), coef @ Z)
        close(backend.download(working.rows.combine(coef[0])), coef[0] @ Z)
        new, known = (
            working.slots(working.groups[:0:-1], base=True),
            working.slots(working.groups[:1]),
        )
        close(working.rows.correlate(backend.upload(vectors), new), vectors @ Z[new].T)
        pairs = [Pair(new, known), Pair(known, known[:0]), Pair(known, new[working.n_base :])]
        found = working.rows.weighted_grams(pairs, backend.upload(vectors[0]))
        for (new, known), (across, within) in zip(pairs, found, strict=True):
            close(across, (Z[new] * vectors[0]) @ Z[known].T)
            close(within, (Z[new] * vectors[0]) @ Z[new].T)


@pytest.mark.parametrize("weighting", ["equal", "unequal"])
def test_packed_rows_on_every_backend(weighting, backend, monkeypatch):
    monkeypatch.setattr(working_set, "PACKED_FROM", 0)
    check_rows(backend, 0, weighting, True, 0.0)


@given(
    st.integers(0, 10**6),
    st.sampled_from(["equal", "subset", "unequal"]),
    st.booleans(),
    st.sampled_from([0.0, 0.3]),
)
def test_packed_rows_under_any_frame(compiled, seed, weighting, intercept, ridge):
    check_rows(HOST, seed, weighting, intercept, ridge)


@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_overlapping_windows_with_near_duplicates_fit_as_least_squares(compiled, seed):
    """Copies of a variant that differ in a missing call or two have very weak directions."""
    rng = np.random.default_rng(seed)
    calls = linked_calls(rng, 3000, 60, founders=4).astype(float)
    calls[rng.integers(0, 6, 50), rng.integers(0, 60, 50)] = np.nan
    dense = imputed(calls)
    y = dense[:, [5, 30]].sum(axis=1) + rng.standard_normal(3000)
    groups = {j: range(4 * j, 4 * j + 12) for j in range(13)}
    model = GroupSplicingRegressor(groups, size=0, always_include=range(13), effects="all")
    model.fit(genotypes(calls), y)
    coef = least_squares(dense, y)
    exact = coef[0] + dense @ coef[1:]
    assert 6000 * model.path_["loss"][0] == pytest.approx(np.sum((y - exact) ** 2), abs=0.02)
    assert np.sum((model.predict(dense) - exact)[6:] ** 2) < 60  # weak directions are shrunk


@pytest.mark.slow
def test_a_fit_of_many_samples_holds_no_dense_columns(rng):
    n, p = 60_000, 1200
    codes = np.array([3, 2, 0], np.uint8)[rng.integers(0, 3, (p, n), np.uint8)]
    variants = pd.DataFrame({"id": np.arange(p), "allele1": "A"})
    X = Genotypes([Bed(CALLS.pack(codes), n, p)], pd.DataFrame(index=range(n)), variants)
    y = 0.05 * X[:, ::40].to_numpy().sum(axis=1) + rng.standard_normal(n)
    model = GroupSplicingRegressor(20).fit(X, y)  # loads the kernels
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert set(range(0, 60, 2)) <= set(model.selected_groups_)
    assert peak < 0.4 * 8 * n * 600
