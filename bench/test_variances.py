"""Error rates under unequal variances, missing calls and duplicates, each beside the power.

No rule was chosen on these seeds.
"""

import numpy as np
import pytest

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
)
from tests.support import families
from tests.support.traits import LAWS, standard

from . import awkward_studies as studies
from .tables import feeding

pytestmark = pytest.mark.filterwarnings(
    "ignore:Wild values", "ignore:Duplicates count once", "ignore:The polygenic effect leaves no"
)
SEED, TRAITS, PLANTED, LIMIT = 104, 200, 30, 0.07
OPTIONS = {"default": {}, "no_mixed": {"mixed": False}, "all": {"mixed": False, "effects": "all"}}
KINDS = {
    "normal": (
        GroupSplicingRegressor,
        lambda rng, g, a: g + (1 + a / 2) * rng.standard_normal(len(g)),
    ),
    "cases": (GroupSplicingClassifier, lambda rng, g, a: g + a + rng.standard_normal(len(g)) > 2.3),
    "survival": (GroupSplicingCox, lambda rng, g, a: families.survival(rng, 1.5 * g + a, 0.7)),
    "counts": (GroupSplicingPoisson, lambda rng, g, a: families.counts(rng, g + a, 1.0)),
    "classes": (
        GroupSplicingClassifier,
        lambda rng, g, a: families.classes(
            rng, np.outer(2 * g + 2 * a, [0, 0, 1]), [0.5, 0.47, 0.03]
        ),
    ),
}
USUAL = [(kind, "auto") for kind in KINDS]


def judged(model, X, calls, trait, rng, effect, among=None):
    """How often noise selects, and how often a planted variant's window is selected.

    `trait` takes a genetic value.
    """

    def windows(value):
        return np.flatnonzero(model.fit(X, trait(value)).group_tests()["selected"])

    rate = np.mean([len(windows(np.zeros(len(X)))) > 0 for _ in range(TRAITS)])
    planted = rng.choice(
        np.flatnonzero(calls.std(axis=0) > 0.4) if among is None else among, PLANTED
    )
    found = [column // 20 in windows(effect * standard(calls[:, column])) for column in planted]
    return {"error_rate": rate, "power": np.mean(found)}


def cells(found):
    return f"{found['error_rate']:.1%}", f"{found['power']:.0%}"


@pytest.mark.table("errors")
@pytest.mark.parametrize("law", ["normal", "exp(z)", "Cauchy"])
def test_errors_of_any_shape(law, row, figures):
    rng = np.random.default_rng([SEED, *law.encode()])
    X = studies.packed(calls := studies.unrelated(rng, 2000, 4000), 20)
    effect = 0.3 if law == "Cauchy" else 0.15  # Cauchy's have no variance to scale by

    def trait(value):
        errors = LAWS[law](rng, len(value))
        return value + (errors if law == "Cauchy" else standard(errors))

    figures(**(found := judged(GroupSplicingRegressor(), X, calls, trait, rng, effect)))
    row("errors", f"Unrelated people, with {law} errors", *cells(found))
    assert found["error_rate"] <= LIMIT
    assert found["power"] >= 0.7


@pytest.mark.parametrize("options", feeding("errors", ["default"], OPTIONS))
def test_a_minority_with_a_larger_spread(options, row, figures):
    rng = np.random.default_rng(SEED)
    X, spread = (
        studies.packed(calls := studies.minority(rng), 20),
        1 + 0.3 * (np.arange(6000) < 600),
    )
    model = GroupSplicingRegressor(**OPTIONS[options])
    found = judged(model, X, calls, lambda g: g + spread * rng.standard_normal(6000), rng, 0.1)
    row("errors", "A tenth of another ancestry, with a larger spread", *cells(found), place=1)
    figures(**found)
    assert found["error_rate"] <= LIMIT
    assert found["power"] >= 0.7


@pytest.mark.parametrize(("kind", "mixed"), feeding("errors", USUAL, [*USUAL, ("cases", True)]))
def test_two_arrays(kind, mixed, row, figures):
    """A quarter of the samples, who differ in the trait, alone have calls in every tenth window.
    The planted variants are among those."""
    rng, ours = np.random.default_rng([SEED, *kind.encode()]), np.arange(2000) < 500
    calls, gaps = studies.unrelated(rng, 2000, 2000), np.arange(2000) // 20 % 10 == 4
    X, (estimator, trait) = (
        studies.packed(np.where(~ours[:, None] & gaps, -1, calls), 20),
        KINDS[kind],
    )
    model, among = estimator(mixed=mixed), np.flatnonzero(gaps & (calls.std(axis=0) > 0.4))
    found = judged(model, X, calls, lambda g: trait(rng, g, 1.5 * ours), rng, 0.6, among)
    title = "a quantity" if kind == "normal" else kind
    row("errors", f"Two arrays that differ in the trait: {title}", *cells(found), place=2)
    figures(**found)
    assert found["error_rate"] <= LIMIT
    assert found["power"] >= 0.7


@pytest.mark.parametrize(
    ("lines", "copies", "shared"),
    [(500, 300, 1.0), (1000, 50, 1.0), (400, 400, 0.6), (250, 750, 0.4)],
    ids=["duplicates", "few_duplicates", "twins", "replicate_plots"],
)
@pytest.mark.table("errors")
def test_samples_with_the_same_genotypes(lines, copies, shared, row, figures):
    """They have that share of their errors' variance in common."""
    rng, rows = np.random.default_rng([SEED, copies]), np.arange(lines + copies) % lines
    calls = studies.unrelated(rng, lines, 4000)[rows]

    def trait(value):
        own, common = rng.standard_normal((2, len(rows)))
        return value + shared**0.5 * common[rows] + (1 - shared) ** 0.5 * own

    found = judged(
        GroupSplicingRegressor(), studies.packed(calls, 20), calls, trait, rng, 7 / lines**0.5
    )
    case = f"{lines:,} genotypes and {copies} copies, which share {shared:.0%} of their errors"
    row("errors", case, *cells(found), place=2)
    figures(**found)
    assert found["error_rate"] <= LIMIT
    assert found["power"] >= 0.7


def test_several_classes_near_separation(figures):
    """300 samples in 3 classes, and 6 strong groups of 3 among 200."""
    rng, rows = np.random.default_rng(SEED), []
    for _ in range(2 * TRAITS):
        X = rng.standard_normal((300, 600))
        y = families.classes(rng, X[:, :18] @ rng.standard_normal((18, 3)))
        selected = GroupSplicingClassifier(3).fit(X, y).selected_groups_
        rows.append([(selected > 5).any(), np.sum(selected <= 5)])
    rate, found = np.mean(rows, axis=0)
    figures(error_rate=rate, found=found)
    assert rate <= LIMIT
    assert found >= 4.5
