"""A real cluster of two processes on loopback."""

import os
import pickle
import signal
import time

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingRegressor,
    sgsplicing,
    stability_selection,
)
from gsplice_gpu.columns import loci, working_set
from gsplice_gpu.columns.sharded_scan import ShardedScan
from gsplice_gpu.designs import sharded
from gsplice_gpu.fitting.mixed import joint
from gsplice_gpu.io import read_plink
from tests.support.data import easy, genotypes, imputed, random_calls, random_dosages, write_plink
from tests.support.families import ESTIMATORS, planted
from tests.support.genes import FORMS, WIDTH, mixed_genes
from tests.support.mixed import polygenic, siblings
from tests.support.study import Study
from tests.support.traits import linked_calls, plant

da, distributed = map(pytest.importorskip, ("dask.array", "distributed"))
Client, LocalCluster = distributed.Client, distributed.LocalCluster

X, y, GROUPS, *_ = easy(n=200, n_groups=300, informative=5)
LOCAL = GroupSplicingRegressor(3).fit(X, y)


def start_cluster():
    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )


@pytest.fixture(scope="module")
def cluster():
    with start_cluster() as running:
        yield running


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


@pytest.fixture
def doomed():
    """A client whose cluster no other test uses, so that none meets a worker that is closing."""
    with start_cluster() as own, Client(own) as connected:
        connected.wait_for_workers(2, timeout=120)
        first = set(connected.nthreads())
        yield connected
        # A cluster does not close cleanly while it is replacing a worker.
        deadline = time.monotonic() + 120
        while own.workers and ((now := set(connected.nthreads())) == first or len(now) < 2):
            assert time.monotonic() < deadline, "the killed worker was not replaced"
            time.sleep(0.1)


def assert_same(model, local):
    assert model.device_.startswith("dask: 2 workers")
    assert model.selected_groups_.tolist() == local.selected_groups_.tolist()
    np.testing.assert_allclose(model.coef_, local.coef_, atol=1e-8, rtol=0)


@pytest.mark.parametrize("chunks", [(200, 100), (37, 251), (64, 900)])
def test_any_chunking_gives_the_local_fit(chunks, client):
    lazy = da.from_array(X, chunks)
    model = GroupSplicingRegressor(3).fit(lazy, y)
    assert_same(model, LOCAL)
    np.testing.assert_allclose(model.predict(lazy), LOCAL.predict(X))


@pytest.mark.slow
def test_zarr_with_scattered_overlapping_groups_in_several_shards_each(
    client, tmp_path, rng, monkeypatch
):
    monkeypatch.setattr(sharded, "SHARD_BYTES", X.nbytes // 5)
    da.from_array(X, (50, 128)).to_zarr(tmp_path / "x.zarr")
    groups = {j: [3 * j, 3 * j + 1, 3 * j + 2, rng.integers(900)] for j in range(300)}
    options = {
        "sample_weight": rng.uniform(0.5, 2, 200),
        "covariates": rng.standard_normal((200, 2)),
    }
    model = GroupSplicingRegressor(groups, always_include=[7])
    local = GroupSplicingRegressor(groups, always_include=[7]).fit(X, y, **options)
    assert_same(model.fit(da.from_zarr(tmp_path / "x.zarr"), y, **options), local)


@pytest.mark.slow
def test_the_other_analyses(client):
    lazy, cases = da.from_array(X, (200, 100)), y > 0
    options = {"criterion": "cv", "cv": 2, "ridge": 0.01, "size": 2}
    local = GroupSplicingClassifier(3, **options).fit(X, cases)
    assert_same(GroupSplicingClassifier(3, **options).fit(lazy, cases), local)
    duals = [sgsplicing(matrix, y, 3, max_size=7).dual for matrix in (lazy, X)]
    np.testing.assert_allclose(*duals, atol=1e-10)
    estimator = GroupSplicingRegressor(3)
    pd.testing.assert_series_equal(
        *(stability_selection(estimator, m, y, n_resamples=2) for m in (lazy, X))
    )


@pytest.mark.parametrize("family", ESTIMATORS)
@pytest.mark.slow
def test_further_families_on_dosages(family, client, rng):
    values = random_dosages(rng, 300, 200)
    target, model = planted(family, rng, imputed(values), [11, 151]), ESTIMATORS[family](5)
    model.set_params(effects="all")
    local = clone(model).fit(imputed(values), target)
    assert model.fit(genotypes(values), target).device_.startswith("dask")
    assert {2, 30} <= set(model.selected_groups_) == set(local.selected_groups_)
    np.testing.assert_allclose(model.coef_, local.coef_, atol=1e-7)


@pytest.mark.slow
def test_skewed_errors(client, rng):
    target = LOCAL.predict(X) + np.exp(rng.standard_normal(200))
    local = GroupSplicingRegressor(3).fit(X, target)
    assert_same(GroupSplicingRegressor(3).fit(da.from_array(X, 100), target), local)
    options = {"criterion": "cv", "cv": 2, "ridge": "cv", "size": 3}
    local = GroupSplicingRegressor(3, **options).fit(X, target)
    assert_same(GroupSplicingRegressor(3, **options).fit(da.from_array(X, 100), target), local)


@pytest.mark.parametrize("packed_from", [0, 10**6])
@pytest.mark.slow
def test_filesets_are_mapped_by_the_workers(packed_from, client, tmp_path, rng, monkeypatch):
    monkeypatch.setattr(working_set, "PACKED_FROM", packed_from)
    calls = random_calls(rng, 300, 800)
    target = imputed(calls)[:, [5, 251, 700]].sum(axis=1) + 0.3 * rng.standard_normal(300)
    for name, part in (("chr1", calls[:, :252]), ("chr2", calls[:, 252:])):
        write_plink(tmp_path / name, part)
    genotypes = read_plink(tmp_path / "chr*")[10:]
    local = GroupSplicingRegressor(5).fit(imputed(calls[10:]), target[10:])
    assert_same(GroupSplicingRegressor(5, effects="all").fit(genotypes, target[10:]), local)
    assert not any("rows" in vars(bed) for bed in genotypes._beds)  # the client mapped nothing


@pytest.mark.slow
def test_commands_join_or_start_a_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = Study(tmp_path)
    expected = study.fit()
    for flag in (f"--scheduler {cluster.scheduler_address}", "--workers 2"):
        np.testing.assert_allclose(study.fit(flag), expected, atol=1e-8)
        assert "on dask: 2 workers" in study.output


@pytest.mark.slow
def test_a_fault_on_a_worker_names_the_global_column(client):
    spoiled = X.copy()
    spoiled[3, 800] = np.nan
    with pytest.raises(ValueError, match="row 3, column 800"):
        GroupSplicingRegressor(3).fit(da.from_array(spoiled, 100), y)


@pytest.mark.slow
def test_a_dask_array_needs_a_client():
    with pytest.raises(ValueError, match=r"create a dask\.distributed\.Client"):
        GroupSplicingRegressor(3).fit(da.from_array(X), y)


@pytest.mark.slow
def test_bytes_per_pass_do_not_grow_with_p(client, monkeypatch):
    run, traffic = sharded.ShardedDesign.run, {}

    def metered(design, function, targets, *args):
        results = run(design, function, targets, *args)
        # The groups' own tests, at the end, bring back every score.
        if function.__name__ == "best" and args[0] is not None and args[2] < design.shape[1] // 3:
            traffic[design.shape[1]] = len(pickle.dumps((args, results))) / len(args[0])
        return results

    monkeypatch.setattr(sharded.ShardedDesign, "run", metered)
    for p in (3000, 30_000):
        noise = da.random.default_rng(0).standard_normal((200, p - 900), chunks=(200, 5000))
        GroupSplicingRegressor(3, size=1).fit(da.hstack([da.from_array(X), noise]), y)
    assert traffic[30_000] == traffic[3000] < 8 * 200 + 2000


@pytest.mark.slow
def test_many_samples_send_no_large_graph_and_scans_weigh_what_they_hold(client, rng, monkeypatch):
    lazy = da.random.default_rng(0).standard_normal((100_000, 40), chunks=(-1, 20))
    covariates, sizes = rng.standard_normal((100_000, 15)), []
    target = lazy[:, 3].compute() + rng.exponential(size=100_000)
    scatter, scattered = client.scatter, []
    monkeypatch.setattr(
        client, "scatter", lambda a, **k: scattered.append(a.shape) or scatter(a, **k)
    )
    before_the_first_pass(monkeypatch, lambda: sizes.extend(client.nbytes(summary=False).items()))
    model = GroupSplicingRegressor(4).fit(lazy, target, covariates=covariates)  # or Dask warns
    assert model.selected_groups_.tolist() == [0]
    assert (1, 100_000) in scattered
    scans = [size for key, size in sizes if "ShardScan" in key]
    assert len(scans) == 2
    assert min(scans) >= lazy.nbytes / 2


@pytest.mark.slow
def test_workers_hold_nothing_after_a_fit(client):
    def held(dask_worker):
        import gc

        from gsplice_gpu.designs.sharded import Shard

        gc.collect()
        return len(dask_worker.data) + sum(type(thing) is Shard for thing in gc.get_objects())

    model = GroupSplicingRegressor(3).fit(da.from_array(X, 100), y)
    deadline = time.monotonic() + 30
    while any(client.run(held).values()) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not any(client.run(held).values())
    assert_same(model, LOCAL)


def before_the_first_pass(monkeypatch, action):
    best, pending = ShardedScan.best, [action]

    def interrupted(scan, residuals, *args):
        if residuals is not None and pending:
            pending.pop()()
        return best(scan, residuals, *args)

    monkeypatch.setattr(ShardedScan, "best", interrupted)
    return pending


def kill_a_worker(client):
    os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)


@pytest.mark.slow
def test_a_worker_killed_in_mid_fit_is_recovered_from(doomed, monkeypatch):
    monkeypatch.setattr(sharded, "_SENT_APART_FROM", 1000)
    pending = before_the_first_pass(monkeypatch, lambda: kill_a_worker(doomed))
    assert_same(GroupSplicingRegressor(3).fit(da.from_array(X, 100), y), LOCAL)
    assert not pending


@pytest.mark.slow
def test_data_that_died_with_a_worker_gives_a_clear_error(doomed, monkeypatch):
    halves = [
        doomed.scatter(part, workers=[w])
        for part, w in zip(np.hsplit(X, 2), doomed.nthreads(), strict=True)
    ]
    lazy = da.hstack([da.from_delayed(half, (200, 450), float) for half in halves])
    before_the_first_pass(monkeypatch, lambda: kill_a_worker(doomed))
    with pytest.raises(RuntimeError, match="lost a part of X"):
        GroupSplicingRegressor(3).fit(lazy, y)


@pytest.mark.slow
def test_losing_every_worker_gives_an_error_not_a_hang(doomed, monkeypatch):
    cluster = doomed.cluster
    monkeypatch.setattr(sharded, "WORKER_TIMEOUT", 1)
    before_the_first_pass(
        monkeypatch, lambda: cluster.sync(cluster.scale_down, list(cluster.workers))
    )
    with pytest.raises(RuntimeError, match="has had no worker"):
        GroupSplicingRegressor(3).fit(da.from_array(X, 100), y)


def test_a_memory_limit_that_would_spill_a_shard_is_warned_of(client, monkeypatch):
    monkeypatch.setattr(sharded.Genotypes, "nbytes", 1 << 40)
    with pytest.warns(UserWarning, match="--memory-limit 0"):
        GroupSplicingRegressor(3).fit(genotypes(random_calls(np.random.default_rng(0), 200, 30)), y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.parametrize("cases", [False, True])
def test_a_search_in_several_blocks(cases, client, rng, monkeypatch):
    monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
    monkeypatch.setattr(loci, "BLOCK_COLUMNS", 60)
    calls = linked_calls(rng, 3500, 800, switch=0.05)
    trait = plant(rng, calls, rng.standard_normal(3500), 12, 0.03)[0]
    kind, trait = (GroupSplicingClassifier, trait > 0) if cases else (GroupSplicingRegressor, trait)
    local = kind(4, device="cpu").fit(genotypes(calls), trait)
    remote = kind(4).fit(genotypes(calls), trait)
    assert remote.device_.startswith("dask")
    assert len(local.selected_groups_) >= 10
    assert set(remote.selected_groups_) == set(local.selected_groups_)
    np.testing.assert_allclose(remote.coef_, local.coef_, atol=1e-4)


def test_sparse_groups_and_burdens(client, rng):
    calls, value = mixed_genes(rng)
    model, trait = GroupSplicingRegressor(WIDTH, effects="adaptive"), value + rng.normal(size=2500)
    local = clone(model).fit(calls, trait)
    for data in (genotypes(calls), da.from_array(calls, chunks=(900, 50))):
        assert model.fit(data, trait).device_.startswith("dask")
        assert model.summary().set_index("group")["effect"].to_dict() == FORMS
        np.testing.assert_allclose(model.coef_, local.coef_, atol=1e-8)
        np.testing.assert_allclose(model.summary()["lead_se"], local.summary()["lead_se"])
        np.testing.assert_allclose(
            model.group_tests()["statistic"], local.group_tests()["statistic"], 1e-3
        )


@pytest.mark.slow
def test_a_mixed_model_uses_the_columns_in_no_group_too(client, tmp_path, rng):
    calls = siblings(rng, 300, 240)[0]
    trait = polygenic(rng, calls, rng.standard_normal(300), 0.6) + 1.5 * calls[:, 52]
    groups = {g: range(5 * g, 5 * g + 7) for g in range(5, 30)}  # which overlap
    write_plink(tmp_path / "s", calls, trait)
    local = GroupSplicingRegressor(groups, mixed=True, effects="all", locus_kb=0).fit(calls, trait)
    for spread in (da.from_array(calls, chunks=(300, 50)), read_plink(tmp_path / "s")):
        model = clone(local).fit(spread, trait)
        assert model.device_.startswith("dask")
        assert model.heritability_ == pytest.approx(local.heritability_, abs=2e-3)
        assert set(model.selected_groups_) == set(local.selected_groups_)
        np.testing.assert_allclose(model.predict(spread), local.predict(calls), atol=0.02)


@pytest.mark.slow
def test_the_mixture_prior_with_a_block_in_two_shards(client, monkeypatch, rng):
    monkeypatch.setattr(joint, "MANY_LOCI", 1)
    calls = linked_calls(rng, 500, 230, founders=40, switch=0.1)
    trait = calls[:, 3::10] @ rng.normal(0, 0.4, 23) + rng.standard_normal(500)
    local = GroupSplicingRegressor(5, mixed=True, effects="sparse").fit(calls, trait)
    model = clone(local).fit(da.from_array(calls, chunks=(500, 50)), trait)
    assert model.device_.startswith("dask")
    assert np.std(model.predict(calls) - local.predict(calls)) < 0.015 * local.predict(calls).std()
    monkeypatch.setattr(joint, "MANY_LOCI", np.inf)
    even = clone(local).fit(calls, trait).predict(calls)
    assert np.std(even - local.predict(calls)) > 0.03 * even.std()
