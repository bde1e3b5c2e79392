"""A size may choose a kernel or a solver. On its two sides, only groups on the edge differ."""

from functools import cache

import numpy as np
import pytest

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingRegressor,
)
from gsplice_gpu.columns import loci, working_set
from gsplice_gpu.families.fits import hessian
from gsplice_gpu.losses import proxies, quadratics, rank_tests
from gsplice_gpu.null import score_tests
from gsplice_gpu.search import candidates, criteria, forms, sweep
from tests.support.data import genotypes
from tests.support.traits import linked_calls, standard

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Inflation")]
N, P = 4000, 1200
THRESHOLDS = {
    "blocks": (loci, "DIVIDED_FROM"),
    "packed rows": (working_set, "PACKED_FROM"),
    "a fit's Hessian": (hessian, "DEAR_FROM"),
    "a sweep's Hessian": (quadratics, "EXACT_BELOW"),
    "a score test's Hessian": (score_tests, "_EXACT_BELOW"),
    "bundles of proxies": (proxies, "_CHEAP_PASS"),
    "wholes that wait": (candidates, "_WIDE"),
    "a sweep's penalties": (criteria, "_FEW_PENALTIES"),
    "terms spared their test": (rank_tests, "_MANY_SAMPLES"),
    "wholes weighed for their burden": (forms, "_NARROW"),
    "proxies of a few new terms": (candidates, "_SMALL_MODEL"),
    "looking ahead": (sweep, "CLIMBS_FROM"),
}
KINDS = GroupSplicingRegressor, GroupSplicingClassifier, GroupSplicingCox
EDGE = 4.0  # in −2 log likelihood, above the weakest group that either side selects


@cache
def study():
    """Effects from clear to undetectable, on linked variants with missing calls."""
    rng = np.random.default_rng(5)
    calls = np.hstack([linked_calls(rng, N, P // 6, switch=0.1) for _ in range(6)]).astype(float)
    value = standard(calls[:, 30::60]) @ (np.linspace(0.04, 0.25, 20) * rng.choice([-1, 1], 20))
    onset = rng.exponential(np.exp(-value))
    return genotypes(np.where(rng.random(calls.shape) < 0.01, np.nan, calls)), {
        GroupSplicingRegressor: value + np.exp(0.6 * rng.standard_normal(N)),
        GroupSplicingClassifier: value + rng.standard_normal(N) > 0.7,
        GroupSplicingCox: np.rec.fromarrays([onset < 1, np.minimum(onset, 1)]),
    }


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("threshold", THRESHOLDS)
def test_both_sides_select_alike(threshold, kind, monkeypatch):
    monkeypatch.setattr(loci, "BLOCK_COLUMNS", 80)
    assert_alike(kind, THRESHOLDS[threshold], (0, 1 << 60), monkeypatch)


@pytest.mark.parametrize("kind", KINDS)
def test_blocks_of_few_terms_and_of_many_select_alike(kind, monkeypatch):
    monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
    assert_alike(kind, (loci, "_MOST_GROUPS"), (10, 1000), monkeypatch)


def assert_alike(kind, threshold, values, monkeypatch):
    (X, traits), sides = study(), []
    for value in values:
        monkeypatch.setattr(*threshold, value)
        model = kind(mixed=False).fit(X, traits[kind])
        sides.append(model.summary().set_index("group")["importance"])
    assert min(map(len, sides)) >= 10
    weakest = min(side.min() for side in sides)
    for side, other in (sides, sides[::-1]):
        assert (side.drop(other.index, errors="ignore") < weakest + EDGE).all()
