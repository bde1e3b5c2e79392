"""The engine's steps on each backend. CuPy rows appear by themselves where there is a GPU."""

from functools import cache
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import HOST, backend_of, choose_backend
from gsplice_gpu.columns.local_scan import LocalScan
from gsplice_gpu.columns.passes import together
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.designs import open_local
from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.designs.genotypes import Bed, Genotypes
from gsplice_gpu.families.gaussian import Gaussian
from gsplice_gpu.fitting.problem import Problem, Settings
from gsplice_gpu.fitting.setup import set_up
from gsplice_gpu.search.candidates import Candidates

from .gpu_check import machine

(N, P), K = machine.size((2000, 50_000), (400, 500)), 5
BACKENDS = {"numpy": HOST}
if find_spec("torch") and not machine.CHECKING:
    BACKENDS["torch-cpu"] = backend_of(__import__("torch").zeros(1))
if machine.REHEARSAL:
    BACKENDS["cupy"] = machine.gpu()
elif (gpu := choose_backend("auto")).is_cuda:
    BACKENDS["cupy"] = gpu

pytestmark = pytest.mark.parametrize("name", BACKENDS)


@pytest.fixture(params=["float64", "float32", "packed"])
def storage(request):
    return request.param


@cache
def data(storage):
    """The same genotypes in each storage."""
    rng = np.random.default_rng(0)
    counts = rng.binomial(2, 0.3, (P, N)).astype(np.uint8)
    y = counts[:: P // 10].sum(axis=0) + rng.standard_normal(N)
    if storage != "packed":
        return counts.astype(storage).T, y
    bed = Bed(CALLS.pack(np.array([3, 2, 0], np.uint8)[counts]), N, P)
    variants = pd.DataFrame({"id": np.arange(P), "allele1": "A"})
    return Genotypes([bed], pd.DataFrame(index=range(N)), variants), y


@pytest.fixture
def timed(benchmark, name, storage, request):
    benchmark.group = f"{request.node.originalname}, {storage}"

    def run(work):
        def synchronised():
            result = work()
            BACKENDS[name].synchronize()
            return result

        return benchmark.pedantic(synchronised, rounds=3, warmup_rounds=1)

    return run


@pytest.fixture
def ready(name, storage):
    """A problem whose X is already on the device, and its search."""
    X, y = data(storage)
    design = open_local(X, BACKENDS[name])
    problem = Problem(design, index_groups(K, P), Gaussian, y, np.ones(N), np.zeros((N, 0)))
    search = set_up(problem, Settings(), lambda _: None).search
    together([Candidates(search).recruit(search.loss.fit(()), P)])
    return problem, search


def test_groupwise_qr(ready, timed):
    problem, _ = ready
    frame, _ = problem.frame(intercept=True)
    scan = timed(lambda: LocalScan(problem.design, problem.index, frame, problem.y))
    assert (scan.ranks == K).all()


def test_correlation_pass(ready, timed):
    problem, search = ready
    residuals = problem.design.backend.upload(np.tile(problem.y / N, (16, 1)))
    groups, _ = timed(lambda: search.loss.scan.best(residuals, np.zeros((16, K + 1)), 10))
    assert set(groups[0]) == set(range(0, P // K, P // K // 10))


def test_small_solves(ready, timed):
    _, search = ready
    start = tuple(search.loss.working.groups[-10:].tolist())
    fit = timed(lambda: [*search.splicer.splice(search.loss.fit(start))][-1])
    assert fit.deviance < search.loss.fit(start).deviance


def test_whole_fit(name, storage, timed):
    """This includes putting X on the device."""
    model = timed(lambda: GroupSplicingRegressor(K, device=BACKENDS[name]).fit(*data(storage)))
    assert len(model.selected_groups_) >= 10
