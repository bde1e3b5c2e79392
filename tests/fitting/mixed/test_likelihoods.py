"""Cases, survival and counts under a mixed model, and the heritability's scale."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
)
from gsplice_gpu.io import load_model, read_plink, save_model
from tests.support.data import write_plink
from tests.support.mixed import gls, kinship_of, polygenic, siblings
from tests.support.traits import standard

N, P = 800, 1000
X, PEDIGREE = siblings(np.random.default_rng(4), N, P, size=8)
K = kinship_of(X)
KINSHIPS = {"from X": None, "dense": K, "sparse": PEDIGREE}


def survival(rng, eta):
    onset, end = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return np.rec.fromarrays([onset < end, np.minimum(onset, end)])


FAMILIES = {
    GroupSplicingCox: survival,
    GroupSplicingPoisson: lambda rng, eta: rng.poisson(2 * np.exp(eta)),
}


def shared(rng):
    """An effect of the family, which no variant has."""
    return 0.5 * rng.standard_normal(N // 8).repeat(8)


@pytest.mark.parametrize("kinship", KINSHIPS)
@pytest.mark.parametrize("kind", FAMILIES)
def test_a_variant_is_found_among_relatives(kind, kinship, rng):
    y = FAMILIES[kind](rng, 0.45 * standard(X[:, 502]) + shared(rng))
    model = kind(mixed=True).fit(X, y, kinship=KINSHIPS[kinship])
    lead = model.summary().iloc[0]
    assert len(model.selected_groups_) == 1
    assert lead["lead"] == 502
    assert lead["lead_effect"] == pytest.approx(0.45 / X[:, 502].std(), abs=3 * lead["lead_se"])
    assert lead["lead_p"] < 1e-8
    assert model.heritability_ > 2 * model.heritability_se_


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.slow
def test_relatives_alone_select_nothing(kind, rng):
    traits = [FAMILIES[kind](rng, 1.5 * shared(rng)) for _ in range(15)]
    with_it, without = (
        sum(len(kind(5, mixed=mixed).fit(X, y).selected_groups_) > 0 for y in traits)
        for mixed in (True, False)
    )
    assert with_it <= 2 < 8 <= without


def test_counts_solve_the_quasi_likelihoods_equations(backend, rng):
    offset = rng.normal(0, 0.5, N)
    y = rng.poisson(2 * np.exp(offset + 0.4 * standard(X[:, 502]) + shared(rng)))
    model = GroupSplicingPoisson(mixed=True, size=1, device=backend).fit(X, y, offset=offset)
    mean, left = model.predict(X, offset=offset), model._result.solution.heritability_left
    response, columns = np.log(mean) - offset + (y - mean) / mean, sm.add_constant(X[:, 502])
    ratio = left / (1 - left) / mean.mean()
    coef, solved = gls(ratio * K + np.diag(1 / mean), columns, response)
    assert model.coef_[502] == pytest.approx(coef[1], rel=0.02)
    assert np.std(columns @ coef + ratio * K @ solved + offset - np.log(mean)) < 0.03
    assert mean.sum() == pytest.approx(y.sum(), rel=0.02)


def test_the_baseline_hazard_goes_with_the_polygenic_effect(rng, tmp_path):
    write_plink(tmp_path / "s", X)
    y, packed = survival(rng, 0.5 * standard(X[:, 502]) + shared(rng)), read_plink(tmp_path / "s")
    model = GroupSplicingCox(mixed=True).fit(packed, y)
    np.testing.assert_allclose(
        model.predict(packed), X @ (model.coef_ + model.background_coef_), atol=1e-6
    )
    at_own_times = np.diagonal(model.predict_survival(packed, times=y["f1"]))
    assert -np.log(at_own_times).sum() == pytest.approx(y["f0"].sum())  # as Breslow's must
    save_model(model, tmp_path / "m.json")
    np.testing.assert_allclose(
        load_model(tmp_path / "m.json").predict(packed), model.predict(packed), atol=1e-6
    )


def test_rare_leads_get_the_likelihoods_own_odds_ratio(rng):
    calls = rng.binomial(2, 0.03, (12_000, 200))
    y = rng.random(12_000) < expit(calls[:, [20, 150]] @ [-1.5, 1.2] - 2)
    leads = GroupSplicingClassifier(mixed=True).fit(calls, y).summary().set_index("lead")
    for column in (20, 150):
        alone = sm.Logit(y, sm.add_constant(calls[:, column])).fit(disp=False)
        found = leads.loc[column, ["lead_effect", "lead_se"]].tolist()
        assert found == pytest.approx([alone.params[1], alone.bse[1]], rel=0.05)


@pytest.mark.slow
def test_a_prevalence_gives_the_liabilitys_heritability(rng):
    calls = rng.binomial(2, 0.3, (8000, 1500))
    y = polygenic(rng, calls, rng.standard_normal(8000), 0.3) > 1.2816
    plain, liability = (
        GroupSplicingClassifier(size=0, mixed=True, prevalence=own).fit(calls, y)
        for own in (None, 0.1)
    )
    assert "log odds" in plain._result.heritability_in_words()
    assert "liability" in liability._result.heritability_in_words()
    assert 0.01 < liability.heritability_se_ < 0.04
    assert liability.heritability_ == pytest.approx(0.3, abs=2 * liability.heritability_se_)
    assert plain.heritability_ < 0.25


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (GroupSplicingClassifier(prevalence=10), "between 0 and 1"),
        (GroupSplicingClassifier(prevalence=0.1, mixed=False), "leave out mixed=False"),
        (GroupSplicingRegressor(prevalence=0.1), "for cases and controls"),
    ],
)
def test_a_prevalence_that_cannot_be_used(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, np.arange(N) % 2)
