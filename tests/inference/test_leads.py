"""The lead variant's own test, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import special, stats

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
    MultiTaskGroupSplicing,
)
from tests.support import families
from tests.support.data import genotypes, imputed, random_calls
from tests.support.mixed import siblings

N = 700


@pytest.mark.parametrize("effect", [0.25, 1.0])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "cox"])
def test_effect_error_and_p_value(family, effect, rng, backend):
    calls, covariates = random_calls(rng, N, 30), rng.standard_normal((N, 2))
    calls[:, [7, 21]] = rng.binomial(2, [0.3, 0.85], (N, 2))
    calls[:20, 7], covariates[:, 1] = np.nan, covariates[:, 1] + calls[:, 21]
    dense = imputed(calls)
    eta = effect * (dense[:, 7] - dense[:, 21] + 1) + 0.4 * covariates[:, 0]
    kind, y = {
        "gaussian": (GroupSplicingRegressor, 5 + 3 * (eta + rng.standard_normal(N))),
        "binomial": (GroupSplicingClassifier, rng.random(N) < special.expit(eta)),
        "poisson": (GroupSplicingPoisson, families.counts(rng, eta)),
        "cox": (GroupSplicingCox, families.survival(rng, eta)),
    }[family]
    model = kind(5, always_include=[1, 4], robust=False, ridge=0.01, device=backend)
    for row in model.fit(genotypes(calls), y, covariates=covariates).summary().itertuples():
        columns = np.column_stack([covariates, own := dense[:, int(row.lead[2:])]])
        if family == "cox":
            plain = sm.PHReg(y["time"], columns, y["event"], ties="efron").fit()
        else:
            peer = {"gaussian": sm.OLS, "binomial": sm.Logit, "poisson": sm.Poisson}[family]
            plain = peer(y, sm.add_constant(columns)).fit(disp=0)
        assert (row.lead_allele, row.lead_frequency) == ("A", pytest.approx(own.mean() / 2))
        assert row.lead_effect == pytest.approx(plain.params[-1], abs=0.02 * plain.bse[-1])
        assert row.lead_se == pytest.approx(plain.bse[-1], rel=0.01 if family == "cox" else 0.005)
        assert np.log(row.lead_p) == pytest.approx(np.log(plain.pvalues[-1]), rel=0.02)


def test_weights_and_overdispersion_widen_the_error(rng):
    X, weights = rng.standard_normal((N, 4)), rng.uniform(0.2, 3, N)
    y = X[:, 1] + rng.standard_normal(N) / weights**0.5
    row = GroupSplicingRegressor(2).fit(X, y, weights).summary().iloc[0]
    plain = sm.WLS(y, sm.add_constant(X[:, 1]), weights).fit()
    assert [row["lead_effect"], row["lead_se"]] == pytest.approx([plain.params[1], plain.bse[1]])
    assert row[["lead_allele", "lead_frequency"]].isna().all()
    y = families.counts(rng, 0.3 * X[:, 1], shape=1)
    row = GroupSplicingPoisson(2).fit(X, y).summary().iloc[0]
    plain = sm.GLM(y, sm.add_constant(X[:, 1]), sm.families.Poisson()).fit(scale="X2")
    assert row["lead_se"] == pytest.approx(plain.bse[1], rel=0.1)


def test_carriers_who_are_all_cases_get_the_likelihood_ratio(rng):
    y, X = np.arange(N) < 70, rng.binomial(2, 0.3, (N, 4))
    X[:, 0] = np.arange(N) < 12
    row = GroupSplicingClassifier(2).fit(X, y).summary().iloc[0]

    def entropy(cases, n):
        return 2 * n * (special.entr(cases / n) + special.entr(1 - cases / n))

    assert row[["lead_effect", "lead_se"]].isna().all()
    ratio = entropy(70, N) - entropy(58, N - 12)
    assert row["lead_p"] == pytest.approx(stats.chi2.sf(ratio, 1), rel=0.01, abs=0)


def test_under_a_mixed_model_it_is_generalised_least_squares(rng):
    calls, kinship = siblings(rng, 400, 40)
    y = calls[:, 13] + np.repeat(rng.normal(0, 0.5, 50), 8) + rng.standard_normal(400)
    model = GroupSplicingRegressor(4).fit(calls, y, kinship=kinship)
    row, K = model.summary().iloc[0], kinship.toarray()
    V = model.heritability_ * K / (1 - K.mean()) + (1 - model.heritability_) * np.eye(400)
    plain = sm.GLS(y, sm.add_constant(calls[:, row["lead"]]), V).fit()
    expected = [plain.params[1], plain.bse[1], plain.pvalues[1]]
    assert row[["lead_effect", "lead_se", "lead_p"]].tolist() == pytest.approx(
        expected, rel=1e-3, abs=0
    )


def test_what_has_no_test(rng):
    X = rng.standard_normal((N, 6))
    y = X[:, 2:4] + rng.standard_normal((N, 2))
    explained = GroupSplicingRegressor(always_include=0).fit(X, y[:, 0], covariates=X[:, 0])
    assert explained.summary().set_index("group")["lead_p"].isna().to_dict() == {2: False, 0: True}
    assert MultiTaskGroupSplicing(2).fit(X, y).summary()["lead_p"].isna().tolist() == [True]
