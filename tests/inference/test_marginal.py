"""Each group's marginal test, beside statsmodels and under the null."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, sparse, special, stats

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.inference.p_values import MarginalTests
from tests.support.traits import LAWS, linked_calls

GROUPS = np.repeat(np.arange(12), [1, 2, 5] * 4)


def study(rng, n=200):
    covariates = rng.standard_normal((n, 2))
    X = rng.standard_normal((n, len(GROUPS))) + 0.5 * covariates[:, :1]
    X[:, 4], X[:, 8] = X[:, 3], 1
    return X, 0.5 * X[:, 1] - 0.4 * X[:, 3] + covariates[:, 0], covariates


def columns(X, covariates, group=None):
    own = X[:, group == GROUPS]
    return np.column_stack([np.ones(len(X)), covariates, np.unique(own, axis=1)])


@pytest.mark.parametrize("options", [{}, {"ridge": 0.5, "size": 2}, {"criterion": "cv"}])
def test_normal_errors_get_the_f_test(options, backend):
    rng = np.random.default_rng(1)
    (X, mean, covariates), weights = study(rng), rng.uniform(0.5, 2, 200)
    y = mean + rng.standard_normal(200) / np.sqrt(weights)
    model = GroupSplicingRegressor(GROUPS, device=backend, **options).fit(X, y, weights, covariates)
    tests = model.group_tests().set_index("group")
    null = sm.WLS(y, columns(X, covariates), weights).fit()
    assert np.isnan(tests["p_value"].pop(3))
    for group in set(GROUPS) - {3}:
        _, p, rank = sm.WLS(y, columns(X, covariates, group), weights).fit().compare_f_test(null)
        assert tests.loc[group, ["p_value", "rank"]].tolist() == pytest.approx([p, rank], rel=1e-6)
    assert set(tests.index[tests["selected"]]) == set(model.selected_groups_)


def test_cases_get_raos_score_or_at_most_the_likelihood_ratio(rng, backend):
    X, eta, covariates = study(rng, 1500)
    y = rng.random(1500) < special.expit(eta - 1)
    plain, robust = (
        GroupSplicingClassifier(GROUPS, robust=flag, device=backend)
        .fit(X, y, covariates=covariates)
        .group_tests()["statistic"]
        for flag in (False, True)
    )
    null = sm.GLM(y, columns(X, covariates), sm.families.Binomial()).fit()
    for group in set(GROUPS) - {3}:
        whole = columns(X, covariates, group)
        score = null.score_test(exog_extra=whole[:, 3:])[0].item()
        ratio = null.deviance - sm.GLM(y, whole, sm.families.Binomial()).fit().deviance
        assert plain[group] == pytest.approx(score, rel=1e-3 if score > 20 else 0.15)
        if score > 20:
            assert 0.93 * min(score, ratio) < robust[group] <= min(score, ratio) * 1.001
    assert (plain > 20).sum() == 2


def test_a_mixed_model_gets_the_f_test_of_generalised_least_squares():
    rng = np.random.default_rng(3)
    X, mean, covariates = study(rng, 600)
    kinship = sparse.block_diag(
        [sparse.coo_array(np.full((4, 4), 0.5) + np.eye(4) / 2)] * 150, "csr"
    )
    y = mean + np.repeat(rng.standard_normal(150), 4) / 2 + rng.standard_normal(600)
    model = GroupSplicingRegressor(GROUPS).fit(X, y, None, covariates, kinship.toarray())
    h, found = model.heritability_, model.group_tests()["minus_log10_p"]
    sigma = h * kinship.toarray() + (1 - h) * np.eye(600)
    null = sm.GLS(y, columns(X, covariates), sigma).fit()
    for group in (0, 1, 2, 5):
        p = sm.GLS(y, columns(X, covariates, group), sigma).fit().compare_f_test(null)[1]
        assert found[group] == pytest.approx(-np.log10(p), rel=0.01)
    by_ratio = model.fit(X, y, None, covariates, kinship).group_tests()["minus_log10_p"]
    np.testing.assert_allclose(by_ratio, found, rtol=0.15, atol=0.05)


@pytest.mark.filterwarnings("ignore:Wild values")
@pytest.mark.parametrize("law", ["exp(z)", "Cauchy", "70% zeros", "rare cases"])
def test_awkward_noise_has_no_excess_of_small_p_values(law, rng):
    X = np.hstack([linked_calls(rng, 500, 500), rng.binomial(2, 0.004, (500, 500))])
    estimator = GroupSplicingClassifier if law == "rare cases" else GroupSplicingRegressor
    draw = LAWS.get(law, lambda rng, n: rng.random(n) < 0.06)
    small = {True: 0, False: 0}
    for _ in range(15):
        X, y = rng.permutation(X), draw(rng, 500)
        for robust in small:
            tests = estimator(5, size=0, robust=robust).fit(X, y).group_tests()
            small[robust] += (tests["p_value"] < 1e-3).sum()
    assert small[True] <= 9 < small[False]  # 3 are expected


@pytest.mark.parametrize("rank", [1, 4, 300])
def test_p_values_that_underflow(rank):
    def by_quadrature(law, start):
        top = law.logpdf(start)
        end = min(law.support()[1], 2 * start)
        return top + np.log(integrate.quad(lambda x: np.exp(law.logpdf(x) - top), start, end)[0])

    statistic, ranks = np.array([3000.0]), np.array([rank])
    assert MarginalTests(statistic).log_p(ranks)[0] == pytest.approx(
        by_quadrature(stats.chi2(rank), 3000), abs=0.01
    )
    assert MarginalTests(statistic, 8000, 7990).log_p(ranks)[0] == pytest.approx(
        by_quadrature(stats.beta(rank / 2, (7990 - rank) / 2), 3 / 8), abs=0.01
    )


@pytest.mark.parametrize("estimator", [GroupSplicingRegressor, GroupSplicingClassifier])
def test_leads_and_shares_match_refits(estimator, rng, backend):
    X, eta, covariates = study(rng, 800)
    cases = estimator is GroupSplicingClassifier
    y = rng.random(800) < special.expit(2 * eta) if cases else eta + rng.standard_normal(800)
    X[:, 3:5], family = X[:, [6, 3]] * [1e3, 1], sm.families.Binomial() if cases else None
    X[:, 6] = rng.standard_normal(800)
    summary = estimator(GROUPS, size=2, device=backend).fit(X, y, covariates=covariates).summary()

    def deviance(*groups):
        own = np.column_stack([np.ones(800), covariates, X[:, np.isin(GROUPS, groups)]])
        return sm.GLM(y, own, family).fit().deviance

    summary = summary.set_index("group").sort_index()
    assert summary["lead"].to_dict() == {1: 1, 2: 4}
    lost = np.array([deviance(2), deviance(1)]) - deviance(1, 2)
    np.testing.assert_allclose(summary["explained"], lost / deviance(), rtol=1e-4)
