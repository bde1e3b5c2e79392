"""A kinship from X, against plain algebra."""

import numpy as np
import pytest
from scipy import sparse, stats

from gsplice_gpu import GroupSplicingClassifier as Classifier
from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu import credible_sets, stability_selection
from gsplice_gpu.columns import loci
from gsplice_gpu.fitting.mixed import around_loci
from gsplice_gpu.fitting.mixed.around_loci import AroundLoci
from gsplice_gpu.null.kinship import covariance
from tests.support.data import genotypes, imputed
from tests.support.mixed import gls, kinship_of, polygenic, populations, siblings
from tests.support.traits import LAWS, standard

N, P, TRAIN, TRUE = 1000, 800, 800, {6, 100}
X = siblings(np.random.default_rng(3), N, P, size=4)[0]
X = X[np.random.default_rng(0).permutation(N)]
AGE = np.random.default_rng(1).normal(50, 9, N)


def trait(rng, law="normal", share=0.3):
    y = polygenic(rng, X, LAWS.get(law, LAWS["normal"])(rng, N), share)
    y += 0.55 * standard(X[:, [31, 502]]).sum(axis=1) + 0.02 * (AGE - 50)
    return y > 0.3 if law == "cases" else y


@pytest.mark.parametrize("law", ["normal", "exp(z)", "cases"])
def test_random_vectors_agree_with_the_exact_spectrum(law, monkeypatch, rng):
    monkeypatch.setattr(covariance, "EXPLICIT_BELOW", 0)
    y, kind = trait(rng, law), Classifier if law == "cases" else Regressor
    ours = kind(5, mixed=True).fit(X[:TRAIN], y[:TRAIN], covariates=AGE[:TRAIN])
    monkeypatch.setattr(covariance, "EXPLICIT_BELOW", np.inf)
    exact = kind(5, mixed=True).fit(X[:TRAIN], y[:TRAIN], covariates=AGE[:TRAIN])
    assert set(ours.selected_groups_[:2]) == set(exact.selected_groups_[:2]) == TRUE
    assert ours.heritability_ == pytest.approx(exact.heritability_, abs=0.03)
    method = "decision_function" if law == "cases" else "predict"
    scores = [getattr(m, method)(X[TRAIN:], covariates=AGE[TRAIN:]) for m in (ours, exact)]
    first, second = np.corrcoef([y[TRAIN:], *scores])[0, 1:] ** 2
    assert first == pytest.approx(second, abs=0.01)
    assert np.mean(scores[0]) == pytest.approx(np.mean(scores[1]), abs=0.03)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("divided", [False, True])
def test_the_final_fit_is_generalised_least_squares(intercept, divided, monkeypatch, rng):
    if divided:
        monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
        monkeypatch.setattr(loci, "BLOCK_COLUMNS", 40)
    y, weights = trait(rng), rng.uniform(0.5, 1.5, N) * (np.arange(N) < TRAIN)
    groups = {g: range(5 * g, 5 * g + 5) for g in range(120)}  # a quarter is in none
    model = Regressor(groups, mixed=True, fit_intercept=intercept).fit(X, y, weights, AGE)
    left = model._result.solution.heritability_left
    Z = (X - X[:TRAIN].mean(axis=0)) / X[:TRAIN].std(axis=0)
    K = left / (1 - left) * Z @ Z[:TRAIN].T / P
    own = np.isin(np.arange(P) // 5, model.selected_groups_)
    fixed = np.column_stack([AGE, X[:, own], *[np.ones(N)] * intercept])
    V = K[:TRAIN] + np.diag(weights[:TRAIN].mean() / weights[:TRAIN])
    coef, solved = gls(V, fixed[:TRAIN], y[:TRAIN])
    assert left > 0.1
    np.testing.assert_allclose(
        model.predict(X, covariates=AGE), fixed @ coef + K @ solved, atol=0.03
    )


def test_marginal_tests_leave_the_chromosome_out(rng):
    y, packed = trait(rng), genotypes(X)
    packed.variants["chrom"] = (1 + np.arange(P) // 100).astype(str)
    model = Regressor(1, mixed=True).fit(packed, y)
    ratio, ones = model.heritability_ / (1 - model.heritability_), np.ones((N, 1))
    V = ratio * kinship_of(X[:, 100:]) * 7 / 8 + np.eye(N)
    solved = gls(V, ones, np.column_stack([y, X[:, :100]]))[1]
    scores, variances = X[:, :100].T @ solved[:, 0], np.sum(X[:, :100] * solved[:, 1:], axis=0)
    exact, ours = scores**2 / variances / (y @ solved[:, 0] / N), model.group_tests()["statistic"]
    assert np.corrcoef(np.sqrt([exact, ours[:100]]))[0, 1] > 0.97
    lead = model.summary().set_index("group").loc[31]
    assert lead["lead_effect"] == pytest.approx(scores[31] / variances[31], rel=0.12)
    assert stats.norm.isf(lead["lead_p"] / 2) == pytest.approx(exact[31] ** 0.5, rel=0.15)


@pytest.mark.parametrize(("kb", "near"), [(0, 0), (2.5, 2), (1e6, 100)])
def test_selection_leaves_out_a_distance_on_the_chromosome(kb, near, monkeypatch, rng):
    packed, loci, left_out = genotypes(X), AroundLoci._loci, []
    packed.variants["chrom"], packed.variants["pos"] = np.divmod(np.arange(P), 100)
    packed.variants["pos"] = 1000 * (1 + packed.variants["pos"])
    monkeypatch.setattr(around_loci, "_NOTABLE", 1e-300)
    monkeypatch.setattr(around_loci, "_RIVALS", 1)
    monkeypatch.setattr(AroundLoci, "_loci", lambda own: left_out.append(loci(own)) or left_out[-1])
    model = Regressor(1, mixed=True, locus_kb=kb).fit(packed, trait(rng) + standard(X[:, 502]))
    expected = (abs(np.arange(P) - 502) <= near) & (np.arange(P) // 100 == 5)
    np.testing.assert_array_equal(left_out[0], expected)
    assert model.locus_kb_ == kb


def test_a_locus_is_never_most_of_a_small_design(rng):
    y, packed = trait(rng), genotypes(X)
    packed.variants["chrom"], packed.variants["pos"] = "1", 1000 * np.arange(1, P + 1)
    assert 60 < Regressor(5, mixed=True).fit(packed, y).locus_kb_ < 270
    assert Regressor(5, mixed=True).fit(X, y).locus_kb_ == 0  # there are no positions
    assert Regressor(5).fit(X, y, kinship=kinship_of(X)).locus_kb_ is None
    with pytest.raises(ValueError, match="locus_kb must be a number from 0 up"):
        Regressor(locus_kb=-1).fit(X, y)


def test_every_backend_and_storage_and_run_gives_one_fit(backend, rng):
    y, calls = trait(rng)[:300], np.where(rng.random((300, P)) < 0.01, np.nan, X[:300])
    filled = imputed(calls, np.full(300, 1 / 300))
    first, again = (
        Regressor(5, effects="all", mixed=True, device="cpu").fit(filled, y) for _ in range(2)
    )
    np.testing.assert_array_equal(first.predict(filled), again.predict(filled))
    for own in (genotypes(calls), sparse.csc_array(filled), filled.astype(np.float32)):
        model = Regressor(5, effects="all", mixed=True, device=backend).fit(own, y)
        assert model.heritability_ == pytest.approx(first.heritability_, abs=2e-3)
        np.testing.assert_allclose(model.predict(filled), first.predict(filled), atol=0.02)


@pytest.mark.parametrize("law", ["normal", "cases"])
@pytest.mark.parametrize(
    "options",
    [
        {"size": 2},
        {"criterion": "ebic"},
        {"ridge": 0.01},
        {"effects": "adaptive"},
        {"search": "golden", "max_size": 4},
        {"always_include": [6], "robust": False},
        pytest.param({"criterion": "cv", "cv": 3, "max_size": 4}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_options(options, law, rng, recwarn):
    y, kind = trait(rng, law), Classifier if law == "cases" else Regressor
    model = kind(5, mixed=True, **options).fit(X[:TRAIN], y[:TRAIN], covariates=AGE[:TRAIN])
    assert set(model.selected_groups_[:2]) == TRUE
    assert all("largest size" in str(warning.message) for warning in recwarn)
    score = model.score(X[TRAIN:], y[TRAIN:], covariates=AGE[TRAIN:])
    assert score > (0.7 if law == "cases" else 0.35)


def test_dosages_give_the_fit_of_their_values(compiled, rng):
    y, blurred = trait(rng), np.rint(127 * (X + rng.normal(0, 0.1, X.shape)).clip(0, 2)) / 127
    packed, plain = (
        Regressor(5, effects="all", mixed=True).fit(own, y) for own in (genotypes(blurred), blurred)
    )
    assert set(packed.selected_groups_[:2]) == TRUE
    np.testing.assert_allclose(packed.predict(blurred), plain.predict(blurred), atol=0.02)


def test_credible_sets_and_stability(rng):
    y = trait(rng)
    sets = credible_sets(Regressor(5, mixed=True).fit(X, y), X, y)
    assert set(sets["group"]) >= TRUE
    frequency = stability_selection(Regressor(5, mixed=True), X, y, n_resamples=3, random_state=0)
    assert set(frequency.index[frequency == 1]) == TRUE


def test_a_wild_value_moves_neither_the_selection_nor_the_heritability(rng):
    y = trait(rng)
    usual, y[7] = Regressor(5, mixed=True).fit(X, y), 1e4
    with pytest.warns(UserWarning, match="Wild values"):
        model = Regressor(5, mixed=True).fit(X, y)
    assert set(model.selected_groups_[:2]) == TRUE
    assert model.heritability_ == pytest.approx(usual.heritability_, abs=0.04)


def test_degenerate_data(rng):
    with pytest.warns(UserWarning, match="y is constant"):
        model = Regressor(5, mixed=True).fit(X, np.full(N, 2.5))
    np.testing.assert_allclose(model.predict(X), 2.5)
    y = trait(rng)
    assert Regressor(mixed=True).fit(X[:, 31:32], y).selected_groups_ == [0]
    with pytest.raises(ValueError, match="No column of X varies"):
        Regressor(mixed=True).fit(np.ones((N, 3)), y)
    with pytest.raises(ValueError, match="NaN or infinity at row 0, column 1"):
        Regressor({"a": [0]}, mixed=True).fit(X[:, :2] * [1, np.nan], y)


def test_ancestry_is_predicted_and_not_selected(rng):
    calls, second = populations(rng, 1200, 1500), np.arange(1200) >= 600
    y, train = 1.5 * second + rng.standard_normal(1200), np.arange(1200) % 4 > 0
    with pytest.warns(UserWarning, match="Inflation"):
        assert len(Regressor(5).fit(calls[train], y[train]).selected_groups_) > 2
    model = Regressor(5, mixed=True).fit(calls[train], y[train])
    assert not len(model.selected_groups_)
    assert len(model.covariate_coef_) == 0
    assert np.mean((model.predict(calls[~train]) - 1.5 * second[~train]) ** 2) < 0.1


def test_many_true_effects_draw_no_warning_of_confounding(rng):
    calls = 1.0 * rng.binomial(2, 0.3, (2000, 1000))
    model = Regressor(5).fit(calls, polygenic(rng, calls, rng.standard_normal(2000), 0.5))
    assert model.inflation_ > 1.5


@pytest.mark.slow
@pytest.mark.parametrize("law", ["normal", "exp(z)", "cases"])
def test_families_with_a_shared_effect_keep_the_rate(law, rng):
    calls, entered = siblings(rng, 1200, 2000, size=4)[0], 0
    for _ in range(20):
        y = rng.standard_normal(300)[np.arange(1200) // 4] + rng.standard_normal(1200)
        y = {"normal": y, "exp(z)": np.exp(standard(y)), "cases": y > 1}[law]
        model = (Classifier if law == "cases" else Regressor)(5, mixed=True).fit(calls, y)
        entered += len(model.selected_groups_) > 0
    assert entered <= 3
