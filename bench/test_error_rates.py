"""How often pure noise selects anything, and the power under skewed errors."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.traits import LAWS, found_and_false, plant, principal_components, standard

from .mice import data_file, mouse_design

pytestmark = pytest.mark.filterwarnings("ignore:Wild values")
TRAITS, LIMIT = 500, 0.07  # near 5%, the standard error is one point

each_effects = pytest.mark.parametrize("effects", ["all", "adaptive"])


@cache
def design(name):
    """X, its group size, and the covariates."""
    if name == "rare":
        return np.random.default_rng(0).binomial(2, 0.005, (1000, 2000)).astype(np.int8), 10, None
    if name == "TRIM32":
        table = pd.read_csv(data_file("trim32.csv"))
        return NaturalSplines().fit_transform(table.drop(columns="y")), 5, None
    if name == "mice with PCs":
        return *design("mice")[:2], principal_components(design("mice")[0].to_numpy(), 10)
    return mouse_design(), 10, None


def rate(model, X, trait, covariates=None, traits=TRAITS):
    fits = (model.fit(X, trait(), covariates=covariates) for _ in range(traits))
    return float(np.mean([len(fit.selected_groups_) > 0 for fit in fits]))


@each_effects
@pytest.mark.parametrize("law", ["normal", "exp(0.5 z)", "exp(z)", "t4", "counts", "Cauchy"])
@pytest.mark.parametrize("name", ["mice", "mice with PCs", "rare", "TRIM32"])
def test_noise(name, law, effects, figures, request):
    if name != "rare":
        request.getfixturevalue("real_data")
    (X, size, covariates), rng = design(name), np.random.default_rng([2026, *law.encode()])
    entered = rate(
        GroupSplicingRegressor(size, effects=effects, mixed=False),
        X,
        lambda: LAWS[law](rng, len(X)),
        covariates,
    )
    figures(entered=entered)
    assert entered <= LIMIT


@each_effects
def test_trim32_permuted(effects, real_data, figures):
    y, rng = pd.read_csv(data_file("trim32.csv"))["y"].to_numpy(), np.random.default_rng(2026)
    entered = rate(
        GroupSplicingRegressor(5, effects=effects), design("TRIM32")[0], lambda: rng.permutation(y)
    )
    figures(entered=entered)
    assert entered <= LIMIT


@each_effects
@pytest.mark.parametrize(("frequency", "size"), [(0.3, 5), (0.005, 10), (0.001, 50)])
@pytest.mark.parametrize("cases", [0.5, 0.05])
def test_case_control_noise(cases, frequency, size, effects, figures):
    rng = np.random.default_rng(2026)
    X = rng.binomial(2, frequency, (1000, 50 * size)).astype(np.int8)
    entered = rate(
        GroupSplicingClassifier(size, effects=effects), X, lambda: rng.random(1000) < cases
    )
    figures(entered=entered)
    assert entered <= LIMIT


@each_effects
@pytest.mark.parametrize("cause", ["covariate", "unlisted", "genotype"])
def test_unequal_variances(cause, effects, real_data, figures):
    """The spread follows the first principal component, given as a covariate or not; or one
    variant."""
    (X, size, components), rng = design("mice with PCs"), np.random.default_rng(2026)
    pc = components[:, -1]

    def trait():
        source = X[:, rng.integers(X.shape[1])].to_numpy()[:, 0] if cause == "genotype" else pc
        return np.exp(0.3 * standard(source).clip(-3, 3)) * rng.standard_normal(len(X))

    covariates = pc if cause == "covariate" else None
    entered = rate(GroupSplicingRegressor(size, effects=effects, mixed=False), X, trait, covariates)
    figures(entered=entered)
    assert entered <= LIMIT


@pytest.mark.parametrize("share", [0.015, 0.15])
def test_power_under_skewed_errors(share, real_data, figures):
    packed, rng, results = design("mice")[0], np.random.default_rng(2026), {True: [], False: []}
    X = packed.to_numpy()
    for _ in range(100):
        y, variants = plant(rng, X, LAWS["exp(0.5 z)"](rng, len(X)), 5, share)
        for robust, rows in results.items():
            model = GroupSplicingRegressor(10, robust=robust, effects="all", mixed=False).fit(
                packed, y
            )
            rows.append(found_and_false(model.selected_groups_, variants // 10))
    (found, false), plain = (np.mean(rows, axis=0) / [5, 1] for rows in results.values())
    figures(found=found, false=false, not_robust_found=plain[0], not_robust_false=plain[1])
    assert found >= 0.75
    assert false <= 0.4
