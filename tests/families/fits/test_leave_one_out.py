"""The shortcuts of large likelihood models, against a new fit and Hessian for every model."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingPoisson
from gsplice_gpu.families.family import FAMILIES
from gsplice_gpu.families.fits import hessian, leave_one_out
from gsplice_gpu.families.fits import likelihood as newton
from gsplice_gpu.fitting import solution
from gsplice_gpu.null import score_tests
from gsplice_gpu.null.ranks import RankBased
from tests.support import families
from tests.support.data import easy, genotypes
from tests.support.solver import draws_for
from tests.support.traits import found_and_false, linked_calls, standard

N = 1500
LAWS = {
    "cases": lambda rng, e: rng.random(N) < expit(1.7 * e[:, 0] - 1),
    "cox": lambda rng, e: families.survival(rng, e[:, 0], 0.5, 30),
    "poisson": lambda rng, e: families.counts(rng, 0.6 * e[:, 0]),
    "poisson, overdispersed": lambda rng, e: families.counts(rng, e[:, 0], 3, 1.5),
    "multinomial": lambda rng, e: families.classes(rng, 1.7 * e),
}


def study(law, rng):
    """Linked windows, one with a variant that a few samples carry, and two that share a variant."""
    calls = linked_calls(rng, N, 400)
    calls[:, 11], calls[:, 91] = rng.random(N) < 0.004, calls[:, 171]
    causal = standard(calls[:, 12::40] + 1e-9 * rng.random((N, 1)))
    y = LAWS[law](rng, causal @ rng.choice([-0.3, 0.3], (10, 3)))
    kind = families.ESTIMATORS.get(law.partition(",")[0], GroupSplicingClassifier)
    return kind(5, effects="all"), genotypes(calls), y


def take_as_large(monkeypatch):
    monkeypatch.setattr(hessian, "DEAR_FROM", 0)


@pytest.mark.slow
@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("law", LAWS)
def test_the_same_model_and_importances(law, ridge, rng, monkeypatch):
    (model, X, y), weights = study(law, rng), rng.uniform(0.8, 1.2, N) if ridge else None
    chosen = model.set_params(ridge=ridge).fit(X, y, weights).selected_groups_
    exact = model.summary().set_index("group")
    take_as_large(monkeypatch)
    near, _ = found_and_false(model.fit(X, y, weights).selected_groups_, chosen)
    assert near == len(chosen) >= 5
    model.set_params(size=0, always_include=chosen.tolist()).fit(X, y, weights)
    found = model.summary().set_index("group")
    np.testing.assert_allclose(found["importance"][exact.index], exact["importance"], atol=0.02)
    assert (found["lead"][exact.index] == exact["lead"]).mean() >= 0.7


@pytest.mark.slow
@pytest.mark.parametrize("most_steps", [12, 0])
@pytest.mark.parametrize("law", LAWS)
def test_deviances_are_exact_and_scores_are_close_from_below(law, most_steps, rng, monkeypatch):
    (model, X, y), fits, members = study(law, rng), [], solution.left_out
    take_as_large(monkeypatch)
    monkeypatch.setattr(solution, "left_out", lambda s, fit: fits.append(fit) or members(s, fit))
    model.fit(X, y)
    monkeypatch.setattr(leave_one_out, "_MOST_STEPS", most_steps)
    (fit,), shares = fits, []
    fit.sharpen()
    null = RankBased(fit.working.frame, draws_for(fit.family.n))
    assert len(fit.groups) >= 5
    for reduced in leave_one_out.without_each(fit, fit.groups, precise=True):
        others = tuple(group for group in fit.groups if group != reduced.group)
        exact = newton.NewtonFit(fit.working, fit.family, others)
        exact.sharpen()
        assert N * reduced.deviance == pytest.approx(N * exact.deviance, abs=0.02)
        score = score_tests.score_statistic(null, exact, reduced.group)
        assert score_tests.score_beyond(null, fit, reduced, np.inf) == pytest.approx(
            score, rel=1e-2
        )
        with monkeypatch.context() as patch:
            patch.setattr(score_tests, "_EXACT_BELOW", 0)
            shares.append(
                [score_tests.score_beyond(null, fit, reduced, x) / score for x in (0, np.inf)]
            )
    assert np.max(shares) < 1.02
    assert np.median(shares, axis=0).min() > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("family", ["cox", "poisson", "multinomial"])
def test_on_every_backend(family, backend, rng, monkeypatch):
    X = easy(n=300, n_groups=12)[0]
    y, kind = families.planted(family, rng, X, [4, 19]), families.ESTIMATORS[family]
    expected = kind(3, device="cpu").fit(X, y)
    take_as_large(monkeypatch)
    monkeypatch.setattr(score_tests, "_EXACT_BELOW", 0)
    for own in FAMILIES.values():
        monkeypatch.setattr(own, "clear_wald", np.inf)
    beyond = score_tests.score_beyond
    monkeypatch.setattr(score_tests, "score_beyond", lambda *a: beyond(*a[:3], np.inf))
    found = kind(3, device=backend).fit(X, y)
    assert set(found.selected_groups_) == {1, 6}
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-6)
    np.testing.assert_allclose(
        found.summary()["importance"], expected.summary()["importance"], atol=0.02
    )


@pytest.mark.slow
def test_a_truly_large_model_against_statsmodels(rng):
    X = rng.standard_normal((4000, 600))
    y = families.counts(rng, X[:, :300:10] @ rng.choice([-0.15, 0.15], 30))
    model = GroupSplicingPoisson(10).fit(X, y)
    assert set(model.selected_groups_) == set(range(30))
    assert model.summary()["rank"].sum() ** 2 * 4000 > hessian.DEAR_FROM
    whole, less = (
        sm.GLM(y, sm.add_constant(X[:, first:300]), sm.families.Poisson()).fit()
        for first in (0, 10)
    )
    np.testing.assert_allclose(model.coef_[:300], whole.params[1:], atol=1e-7)
    ratio = 4000 * np.log(less.deviance / whole.deviance)
    assert whole.deviance > 4000
    assert model.summary().set_index("group")["importance"][0] == pytest.approx(ratio, abs=0.01)
