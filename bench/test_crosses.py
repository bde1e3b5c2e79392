"""The mixed model on breeders' crosses. No rule was chosen on these seeds.

Ten variants explain 1% of each trait, and 300 more 30%. All lie on the odd chromosomes.
"""

from functools import cache

import numpy as np
import pytest

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
)
from tests.support import families
from tests.support.traits import standard

from . import awkward_studies as studies
from .measure import seconds

pytest.importorskip("msprime")
WINDOW, EACH, TRAITS = 20, 400, 200
KINDS = {
    "normal": (GroupSplicingRegressor, lambda rng, g: g + rng.normal(0, 0.6**0.5, len(g))),
    "skewed": (GroupSplicingRegressor, lambda rng, g: g + 0.36 * rng.lognormal(size=len(g))),
    "cases": (GroupSplicingClassifier, lambda rng, g: g + rng.normal(0, 0.6**0.5, len(g)) > 0.84),
    "survival": (GroupSplicingCox, families.survival),
    "counts": (GroupSplicingPoisson, lambda rng, g: families.counts(rng, g, shape=3)),
}


@cache
def calls():
    return studies.crosses(np.random.default_rng(101), 5100)


@cache
def lines(n):
    return studies.packed(calls()[:n], 20, 250_000)


def trait(rng, kind, n):
    """And the windows of its large loci."""
    odd = np.flatnonzero(
        (np.arange(20 * EACH) // EACH % 2 == 0) & (calls()[:2000].std(axis=0) > 0.3)
    )
    large, small = (rng.choice(odd, count, replace=False) for count in (10, 300))
    value = 0.1 * standard(calls()[:, large]) @ rng.choice([-1, 1], 10)
    value += 0.3**0.5 * standard(standard(calls()[:, small]) @ rng.standard_normal(300))
    return KINDS[kind][1](rng, value)[:n], large // WINDOW


def windows(model):
    return np.flatnonzero(model.group_tests()["selected"])


def power(n, **options):
    """The share of the large loci within one window of a selected one; the groups; the seconds;
    and the share whose own window is selected."""
    rng, model, rows = np.random.default_rng(102), GroupSplicingRegressor(**options), []
    for y, true in (trait(rng, "normal", n) for _ in range(20)):
        time = seconds(lambda y=y: model.fit(lines(n), y))
        gaps = np.abs(true[:, None] - windows(model)).min(axis=1, initial=EACH)
        rows.append([np.mean(gaps <= 1), len(windows(model)), time, np.mean(gaps == 0)])
    return np.mean(rows, axis=0)


def test_the_count_of_samples_changes_little(figures):
    fewer, more = power(4900), power(5100)
    for n, (found, groups, time, exactly) in ((4900, fewer), (5100, more)):
        figures(n=n, found=found, exactly=exactly, groups=groups, seconds=time)
    assert min(fewer[0], more[0]) >= 0.3
    assert abs(fewer[0] - more[0]) <= 0.08
    assert fewer[1] == pytest.approx(more[1], rel=0.2)
    assert 1 / 1.5 <= fewer[2] / more[2] <= 1.5


def test_with_the_chromosome_left_out(figures):
    found, groups, _, exactly = power(5100, locus_kb=1e6)
    figures(found=found, exactly=exactly, groups=groups)
    assert found >= 0.4


@pytest.mark.parametrize("kind", KINDS)
def test_chromosomes_with_no_effect(kind, figures):
    rng, model, rows = np.random.default_rng([103, *kind.encode()]), KINDS[kind][0](), []
    for y, true in (trait(rng, kind, 2000) for _ in range(TRAITS)):
        own = windows(model.fit(lines(2000), y))
        rows.append([(own * WINDOW // EACH % 2).any(), np.isin(true, own).mean(), len(own)])
    rate, found, groups = np.mean(rows, axis=0)
    figures(error_rate=rate, found=found, groups=groups)
    assert rate <= 0.08
    assert groups >= 0.5
