"""What the tests of every backend are too small or too plain to reach on a GPU."""

import numpy as np
import pytest
from scipy import sparse

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.backend.cuda import CudaBackend
from gsplice_gpu.columns import working_set
from gsplice_gpu.designs import choice, open_local
from gsplice_gpu.designs.choice import allele_counts, dosage_variances
from gsplice_gpu.designs.genotypes import side_by_side
from gsplice_gpu.designs.self_check import kernels_work
from gsplice_gpu.null.kinship import covariance
from tests.support.contract import assert_contract
from tests.support.data import genotypes, imputed, random_calls, random_dosages
from tests.support.mixed import polygenic, siblings

pytestmark = pytest.mark.gpu
DRAWS = pytest.mark.parametrize("draw", [random_calls, random_dosages])


@pytest.fixture
def staged(gpu, monkeypatch):
    """The bytes of each block of X that crosses the bus."""
    assert kernels_work(gpu)  # whose own input would be counted
    sizes, stage = [], CudaBackend.stage

    def counted(*arguments):
        sizes.append((block := stage(*arguments)).nbytes)
        return block

    monkeypatch.setattr(CudaBackend, "stage", counted)
    monkeypatch.setattr(working_set, "PACKED_FROM", 0)
    return sizes


def assert_as_on_the_host(model, gpu, X, y, expected, atol=1e-6, **given):
    ours = model.set_params(device=gpu).fit(X, y, **given)
    groups, coef = ours.selected_groups_.tolist(), ours.coef_
    assert set(groups) == set(expected)
    hosts = model.set_params(device="cpu").fit(X, y, **given)
    assert groups == hosts.selected_groups_.tolist()
    np.testing.assert_allclose(coef, hosts.coef_, atol=atol)


@DRAWS
def test_allele_counts_and_variances(draw, gpu, rng):
    calls, rows = draw(rng, 1103, 70, missing=0.1), rng.permutation(1103)[:900]
    calls[:, 3] = np.nan
    X = side_by_side([genotypes(calls[:, :30]), genotypes(calls[:, 30:])])[rows]
    totals, observed = allele_counts(X, gpu)
    np.testing.assert_allclose(totals, np.nansum(calls[rows], axis=0), rtol=1e-12)
    np.testing.assert_array_equal(observed, np.isfinite(calls[rows]).sum(axis=0))
    np.testing.assert_allclose(dosage_variances(X, gpu), imputed(calls[rows]).var(0), atol=1e-12)


@DRAWS
@pytest.mark.parametrize("width", [40, 400])
def test_wide_groups(width, draw, gpu, staged, rng):
    calls = draw(rng, 1500, 3 * width, missing=0.01)
    calls[:, width + 1] = calls[:, width]
    y = imputed(calls)[:, width : 2 * width].sum(axis=1) + rng.standard_normal(1500)
    assert_as_on_the_host(
        GroupSplicingRegressor(width, effects="all"), gpu, genotypes(calls), y, [1]
    )


@pytest.mark.parametrize("explicit_below", [0, np.inf])
def test_the_logistic_mixed_model(explicit_below, gpu, rng, monkeypatch):
    monkeypatch.setattr(covariance, "EXPLICIT_BELOW", explicit_below)
    calls = siblings(rng, 600, 400)[0]
    calls[:, 52] = rng.binomial(2, 0.4, 600)
    y = polygenic(rng, calls, rng.standard_normal(600), 0.2) + calls[:, 52]
    model = GroupSplicingClassifier(4, mixed=True)
    assert_as_on_the_host(model, gpu, genotypes(calls), y > np.median(y), [13], atol=0.02)


@pytest.mark.parametrize("budget", [0, 1 << 30], ids=["on the host", "resident"])
def test_sparse_x(budget, gpu, rng, monkeypatch):
    monkeypatch.setattr(choice, "resident_budget", lambda *_: budget)
    X = sparse.random_array((2000, 3000), density=0.05, format="csr", random_state=rng)
    y = X[:, [7, 2000]].sum(axis=1) + 0.1 * rng.standard_normal(2000)
    assert_as_on_the_host(GroupSplicingRegressor(5), gpu, X, y, [1, 400])


@DRAWS
@pytest.mark.parametrize("share", [0, 0.4])
def test_forced_streaming(share, draw, gpu, staged, rng, monkeypatch):
    calls = draw(rng, 2100, 300, missing=0.02)
    X, y = genotypes(calls), imputed(calls)[:, [4, 211]].sum(axis=1) + rng.standard_normal(2100)
    monkeypatch.setattr(choice, "resident_budget", lambda *_: int(share * X.nbytes))
    gpu.block_bytes = 1 << 15  # so that the staging buffers are used many times over
    assert_as_on_the_host(GroupSplicingRegressor(5), gpu, X, y, [0, 42])
    assert sum(staged) > 1.5 * X.nbytes
    assert_contract(open_local(X, gpu), calls, "unequal", rng)


def test_x_goes_up_once_for_the_filters_and_every_fit(gpu, staged, rng):
    calls = random_calls(rng, 700, 300)
    X, y = genotypes(calls), imputed(calls)[:, 104] + rng.standard_normal(700)
    allele_counts(X[50:], gpu)
    assert_as_on_the_host(GroupSplicingRegressor(5), gpu, X[50:, 100:], y[50:], [0])
    assert_as_on_the_host(GroupSplicingRegressor(5), gpu, X[:600], y[:600], [20])
    assert_contract(open_local(X[:, ::-2], gpu), calls[:, ::-2], "subset", rng)
    assert sum(staged) == X.nbytes
    open_local(genotypes(calls), gpu)  # another X takes its room
    open_local(X, gpu)
    assert sum(staged) == 3 * X.nbytes
