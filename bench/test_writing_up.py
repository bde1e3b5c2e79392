"""Every variant's own test, and the report of many loci."""

import shutil

import numpy as np
import pytest
from scipy.special import expit

from gsplice_gpu import GroupSplicingClassifier, variant_tests
from tests.inference.test_variants import on_one_chromosome

from .linked_cohort import scan, trait
from .tables import beside_the_usual

pytest.importorskip("msprime")
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def added_by(flag, name, row):
    """In scans."""
    own = trait(name)
    usual, ours = np.min([(own.fit()[0], own.fit(flag)[0]) for _ in range(3)], axis=0)
    row(
        "extras",
        f"`{flag}`" + f", on the {name}" * (name != "height"),
        *beside_the_usual(ours, usual),
    )
    return (ours - usual) / scan()


@needs_plink2
@pytest.mark.parametrize("name", ["height", "disease"])
@pytest.mark.table("extras")
def test_variant_tests_add_little(name, row, figures):
    figures(scans=(added := added_by("--variant-tests", name, row)))
    assert added <= 0.25


@needs_plink2
@pytest.mark.table("extras")
def test_the_report_of_500_loci(row, figures):
    figures(scans=(added := added_by("--report", "height", row)))
    assert added <= 1.5


def test_rare_variants_with_one_case_in_a_hundred(figures):
    """Ten million tests: 200 traits of 10,000 people, and variants with 5 to 200 carriers."""
    rng, n, p = np.random.default_rng(2028), 10_000, 50_000
    calls = np.zeros((p, n), np.int8)
    for row, count in zip(calls, np.geomspace(5, 200, p).astype(int), strict=True):
        row[rng.choice(n, count, replace=False)] = 1
    X, age = on_one_chromosome(calls.T), rng.standard_normal((n, 1))
    first = rng.random(n) < (chances := expit(0.7 * age[:, 0] - 4.85))
    model = GroupSplicingClassifier(size=0, mixed=False).fit(X, first, covariates=age)

    def p_values(chances):
        return variant_tests(model, X, rng.random(n) < chances, covariates=age)["p_value"]

    levels = np.array([1e-2, 1e-4, 1e-5, 1e-6])
    found = sum(np.sum(p_values(chances).to_numpy()[:, None] < levels, axis=0) for _ in range(200))
    ratios = found / (200 * p * levels)
    power = np.mean(
        [p_values(chances * 15 ** (1.0 * calls[-1])).iloc[-1] < 1e-6 for _ in range(10)]
    )
    figures(
        **{f"at_{level:g}": own for level, own in zip(levels, ratios, strict=True)}, power=power
    )
    assert (ratios <= [1.3, 1.3, 1.4, 1.8]).all()  # with the chance error of each count
    assert (ratios >= 0.3).all()
    assert power >= 0.8
