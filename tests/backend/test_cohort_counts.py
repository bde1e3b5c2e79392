"""A cohort's work stays on the GPU, counted on the mock.

Blocks are made small, so that a small cohort has as many as a large one.
"""

from functools import cache

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.columns import loci
from gsplice_gpu.designs import choice
from gsplice_gpu.families.fits import neighbours
from gsplice_gpu.losses import quadratics
from tests.support import quick_kernels
from tests.support.data import genotypes
from tests.support.meter import Meter
from tests.support.traits import linked_calls, standard

pytestmark = [pytest.mark.slow]
#: The file's samples, and those in use. No other axis has their lengths, or those of packed rows.
IN_FILE, N, P, WIDTH = 8017, 8009, 6000, 4
LENGTHS = IN_FILE, N, 2005, 2003, 2048
CASES = {
    "height": (GroupSplicingRegressor, {}),
    "skewed": (GroupSplicingRegressor, {}),
    "disease": (GroupSplicingClassifier, {}),
    "mixed": (GroupSplicingRegressor, {"mixed": True, "effects": "adaptive"}),
}


@cache
def cohort():
    rng = np.random.default_rng(0)
    calls = np.hstack([linked_calls(rng, IN_FILE, 300, switch=0.05) for _ in range(P // 300)])
    calls = np.where(rng.random(calls.shape, np.float32) < 0.002, np.nan, calls.astype(np.float32))
    return calls[:N], genotypes(calls)[:N]


def fitted(case, count, device):
    (calls, X), rng = cohort(), np.random.default_rng(count)
    causal, covariates = rng.choice(P, count, replace=False), rng.standard_normal((N, 2))
    y = standard(np.nan_to_num(calls[:, causal].astype(float))) @ rng.uniform(0.05, 0.25, count)
    errors = rng.standard_normal(N)
    y = (
        y
        + 0.2 * covariates[:, 0]
        + (standard(np.exp(0.6 * errors)) if case == "skewed" else errors)
    )
    kind, options = CASES[case]
    y = y > np.quantile(y, 0.7) if case == "disease" else y
    return kind(WIDTH, device=device, **options).fit(X, y, covariates=covariates)


@pytest.fixture
def metered(monkeypatch):
    """Fit a case with so many loci on the mock. Gives the model, and its meter."""
    monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
    monkeypatch.setattr(loci, "BLOCK_COLUMNS", 60)
    monkeypatch.setattr(neighbours, "_REACH", 16)

    def run(case, count):
        with monkeypatch.context() as patch:
            quick_kernels.install(patch)
            meter = Meter(patch, LENGTHS)
            model = fitted(case, count, "cuda")
            return model, meter

    return run


@pytest.mark.parametrize("case", CASES)
def test_a_sweep_stays_on_the_gpu_and_does_not_grow(case, metered):
    (few, small), (many, large) = metered(case, 10), metered(case, 100)
    assert len(many.selected_groups_) >= 7 * len(few.selected_groups_) >= 35
    for meter in (small, large):
        assert min(meter.total()) > 0  # so each is seen, outside the sweeps
        steps = [meter.sweeps(), *([meter.iterations()] if case == "mixed" else [])]
        for counts in steps:
            assert not counts[["long transfers", "host arithmetic", "bytes of X"]].any(axis=None)
    for kind in ("waits", "launches"):
        assert large.sweeps()[kind].mean() <= 2 * small.sweeps()[kind].mean()
        if case == "mixed":
            assert large.iterations()[kind].mean() <= 2 * small.iterations()[kind].mean()
    host = fitted(case, 100, "cpu")
    assert len(set(host.selected_groups_) ^ set(many.selected_groups_)) <= 2


@pytest.mark.parametrize(("case", "count"), [("skewed", 5), ("height", 100), ("disease", 100)])
def test_a_mixed_model_predicts_as_the_hosts(case, count, monkeypatch):
    """Each ends with further solves: for the trait's own scale, or for the mixture prior."""
    monkeypatch.setitem(CASES, case, (CASES[case][0], {"mixed": True}))
    quick_kernels.install(monkeypatch)
    ours, hosts = (
        getattr(model, "decision_function", model.predict)(cohort()[1], covariates=np.zeros((N, 2)))
        for model in (fitted(case, count, device) for device in ("cuda", "cpu"))
    )
    assert np.std(ours - hosts) < 0.03 * np.std(hosts)


@pytest.mark.parametrize("case", ["height", "mixed"])
def test_x_that_does_not_fit_crosses_once_for_each_sweep(case, metered, monkeypatch):
    monkeypatch.setattr(choice, "resident_budget", lambda *_: 0)
    meter, size = metered(case, 100)[1], P * 2005
    # Candidates cross as they join the working set, and again for their call rates. One pass seeks
    # LD proxies.
    passes = (meter.sweeps()["bytes of X"] / size - 0.2).apply(np.ceil)
    assert len(passes) >= 3
    assert passes.max() <= 2
    assert len(passes) / 2 <= passes.sum() <= len(passes) + 1
    if case == "mixed":
        assert (meter.iterations()["bytes of X"] == size).all()


def test_the_meter_sees_a_residual_that_visits_the_host(metered, monkeypatch):
    excess = quadratics._excess

    def visiting(fit):
        np.median(fit.backend.download(fit.predictor()))
        return excess(fit)

    monkeypatch.setattr(quadratics, "_excess", visiting)
    assert metered("height", 10)[1].sweeps()[["long transfers", "host arithmetic"]].any().all()
