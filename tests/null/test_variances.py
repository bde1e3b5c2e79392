import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st

from bench.awkward_studies import packed, unrelated
from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
    credible_sets,
)
from gsplice_gpu.null.copies import repeats
from tests.support import families
from tests.support.traits import standard

N = 1200
OURS = np.arange(N) < 200
KINDS = {
    "normal": (
        GroupSplicingRegressor,
        lambda rng, eta: eta + (1 + 2 * OURS) * rng.normal(size=N) / 2,
    ),
    "cases": (GroupSplicingClassifier, lambda rng, eta: eta + rng.normal(size=N) > 2),
    "survival": (GroupSplicingCox, lambda rng, eta: families.survival(rng, eta, 0.8)),
    "counts": (GroupSplicingPoisson, lambda rng, eta: families.counts(rng, eta, 0.5)),
}


def two_arrays(rng, p=600):
    """Only the first samples have calls in every sixth window, from the second."""
    calls = rng.binomial(2, rng.uniform(0.2, 0.5, p), (N, p))
    return calls, packed(np.where(~OURS[:, None] & (np.arange(p) // 10 % 6 == 1), -1, calls), 4)


def selected(model):
    return np.flatnonzero(model.group_tests()["selected"]).tolist()


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_who_has_a_call_is_no_signal(kind, mixed):
    (calls, X), (estimator, trait) = two_arrays(rng := np.random.default_rng(7)), KINDS[kind]
    y = trait(rng, 2 * OURS + 0.6 * standard(calls[:, 3]))
    model = estimator(10, mixed=mixed).fit(X, y)
    assert selected(model) == [0]
    assert np.sum(model.group_tests()["p_value"][1::6] < 0.002) == 0


def test_a_variant_is_tested_among_those_who_have_a_call():
    (calls, X), age = two_arrays(rng := np.random.default_rng(2)), rng.normal(size=(N, 1))
    y = 0.9 * standard(calls[:, 13]) + (1 + OURS) * (age[:, 0] + 0.7 * rng.normal(size=N))
    model = GroupSplicingRegressor(10, mixed=False).fit(X, y, covariates=age)
    alone = sm.OLS(y[OURS], np.c_[calls[OURS, 13], age[OURS], np.ones(200)]).fit(cov_type="HC0")
    (lead,) = model.summary().itertuples()
    assert lead.lead == "13"
    assert lead.lead_effect / lead.lead_se == pytest.approx(alone.tvalues[0], rel=0.25)
    assert set(credible_sets(model, X, y, covariates=age)["lead"]) == {"13"}


def test_twin_variants_that_differ_in_their_missing_calls_do_not_spell_the_array():
    rng = np.random.default_rng(3)
    calls = rng.binomial(2, 0.3, (N, 200))
    calls[:, :2] = (np.arange(N) % 50 == 0)[:, None] * OURS[:, None]
    calls[~OURS, 1] = -1
    model = GroupSplicingRegressor(10, effects="all", mixed=False)
    assert selected(model.fit(packed(calls, 4), OURS + rng.normal(size=N))) == []
    assert model.group_tests()["p_value"].iloc[0] > 1e-3


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_a_lead_has_whites_standard_error_where_the_spread_follows_it(seed):
    rng = np.random.default_rng(seed)
    X = 1.0 * (rng.random((3000, 20)) < 0.1)
    y = 0.8 * X[:, 0] + (1 + 0.6 * X[:, 0]) * rng.normal(size=3000)
    model, fit = GroupSplicingRegressor(1).fit(X, y), sm.OLS(y, sm.add_constant(X[:, 0])).fit()
    error = model.summary()["lead_se"].iloc[0]
    assert error == pytest.approx(fit.HC0_se[1], rel=0.12)
    assert error > 1.15 * fit.bse[1]


@pytest.mark.filterwarnings("ignore:Inflation")
def test_columns_of_a_noisier_minority_do_not_enter():
    rng, few = np.random.default_rng(4), np.arange(2000) < 200
    X = rng.normal(size=(2000, 500)) * np.where(few, 1, 0.1)[:, None]
    traits = (1 + 0.6 * few) * rng.normal(size=(10, 2000))
    plain, robust = (
        sum(
            len(GroupSplicingRegressor(5, robust=own).fit(X, y).selected_groups_) > 0
            for y in traits
        )
        for own in (False, True)
    )
    assert (plain, robust) == (10, 0)
    assert 0 in GroupSplicingRegressor(5).fit(X, traits[0] + X[:, 0]).selected_groups_


@pytest.mark.filterwarnings("ignore:Duplicates count once")
@pytest.mark.parametrize(("lines", "shared"), [(500, 1.0), (200, 0.4)])
def test_duplicates_and_replicate_plots(lines, shared):
    rng, rows = np.random.default_rng(5), np.arange(800) % lines
    calls = unrelated(rng, lines, 2000)[rows]
    column, (own, common) = int(calls.std(axis=0).argmax()), rng.normal(size=(2, 800))
    y = 0.5 * standard(calls[:, column]) + shared**0.5 * common[rows] + (1 - shared) ** 0.5 * own
    model = GroupSplicingRegressor().fit(packed(calls, 20), y)
    assert model.mixed_
    assert selected(model) == [column // 20]
    assert 0.6 < model.inflation_ < 1.2


@pytest.mark.parametrize("kind", ["normal", "cases"])
def test_a_mixed_model_of_duplicates_is_that_of_the_people(kind):
    rng, rows = np.random.default_rng(8), np.arange(900) % 600
    calls, age = unrelated(rng, 600, 1500), rng.normal(size=(600, 1))
    y = standard(calls @ rng.normal(size=1500)) + standard(calls[:, 7]) + rng.normal(size=600)
    y, estimator = y > 0 if kind == "cases" else y, KINDS[kind][0]
    once = estimator(mixed=True).fit(X := packed(calls, 20), y, covariates=age)
    with pytest.warns(UserWarning, match="Duplicates count once: 300 samples"):
        twice = estimator(mixed=True).fit(X[rows], y[rows], covariates=age[rows])
    assert twice.heritability_ == pytest.approx(once.heritability_, abs=0.03)
    assert selected(twice) == selected(once) == [0]
    assert np.corrcoef(twice.background_coef_, once.background_coef_)[0, 1] > 0.98


def test_twins_of_a_rare_disease_all_count():
    """98 of 100 pairs agree. A duplicate counts too if it differs in a covariate."""
    first, ages = np.arange(200) % 100, np.zeros((200, 1))
    y, ages[150] = 1.0 * (first < 4), 1
    assert repeats(first, y, ages, np.arange(200) != 3).tolist() == [
        row for row in range(100, 200) if row not in (103, 150)
    ]
    y[100:102] = 0
    assert not len(repeats(first, y, ages, np.ones(200, bool)))


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_copies_are_found_through_missing_calls_and_count_once(seed):
    rng, rows = np.random.default_rng(seed), np.arange(600) % 400
    calls = rng.binomial(2, 0.4, (400, 400))[rows]
    y = (calls[:400, 0] + rng.normal(size=400))[rows]
    X = packed(np.where(rng.random(calls.shape) < 0.005, -1, calls), 4)
    model = GroupSplicingRegressor(mixed=False).fit(X, y)
    error = model.summary()["lead_se"].iloc[0]
    assert error / sm.OLS(y, sm.add_constant(calls[:, 0])).fit().bse[1] == pytest.approx(
        (5 / 3) ** 0.5, rel=0.1
    )


def test_noise_does_not_finish_the_separation_of_classes():
    rng = np.random.default_rng(6)
    for _ in range(6):
        X = rng.standard_normal((300, 600))
        y = families.classes(rng, X[:, :18] @ rng.standard_normal((18, 3)))
        groups = GroupSplicingClassifier(3).fit(X, y).selected_groups_
        assert groups.max() <= 5 <= len(groups)
