"""The shortcuts of large likelihood models, against a new fit and Hessian for every model."""

import numpy as np
import pytest
from scipy.special import expit

from gsplice_gpu import GroupSplicingClassifier
from gsplice_gpu.solver import engine
from gsplice_gpu.solver.models import hessian, leave_one_out, newton
from tests.support import families
from tests.support.data import genotypes
from tests.support.traits import linked_calls, standard

pytestmark = pytest.mark.filterwarnings("ignore:The selected columns")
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
    return kind(5), genotypes(calls), y


def take_as_large(monkeypatch):
    monkeypatch.setattr(hessian, "DEAR_FROM", 0)
    monkeypatch.setattr(newton, "LARGE_FROM", 0)


@pytest.mark.parametrize("ridge", [0, 0.01])
@pytest.mark.parametrize("law", LAWS)
def test_the_same_model_and_importances(law, ridge, rng, monkeypatch):
    (model, X, y), weights = study(law, rng), rng.uniform(0.8, 1.2, N) if ridge else None
    exact = model.set_params(ridge=ridge).fit(X, y, weights).summary().set_index("group")
    take_as_large(monkeypatch)
    found = model.fit(X, y, weights).summary().set_index("group")
    assert len(exact) >= 5
    assert set(found.index) == set(exact.index)
    np.testing.assert_allclose(found["importance"][exact.index], exact["importance"], atol=0.02)
    assert (found["lead"][exact.index] == exact["lead"]).mean() >= 0.8


@pytest.mark.parametrize("most_steps", [12, 0])
@pytest.mark.parametrize("law", LAWS)
def test_deviances_are_exact_and_scores_are_close_from_below(law, most_steps, rng, monkeypatch):
    (model, X, y), fits, members = study(law, rng), [], engine._members
    take_as_large(monkeypatch)
    monkeypatch.setattr(engine, "_members", lambda s, fit: fits.append(fit) or members(s, fit))
    model.fit(X, y)
    monkeypatch.setattr(leave_one_out, "_MOST_STEPS", most_steps)
    (fit,), shares = fits, []
    fit.sharpen()
    assert len(fit.groups) >= 5
    for reduced in leave_one_out.without_each(fit, fit.groups):
        others = fit.groups_after((reduced.group,), ())
        exact = newton.NewtonFit(fit.working, fit.response, others, np.zeros(fit.working.size))
        exact.sharpen()
        assert N * reduced.deviance == pytest.approx(N * exact.deviance, abs=0.02)
        score = exact.score_statistic(reduced.group, N)
        assert leave_one_out.score_beyond(fit, reduced, N, np.inf) == pytest.approx(score, rel=1e-2)
        with monkeypatch.context() as patch:
            patch.setattr(leave_one_out, "_EXACT_BELOW", 0)
            shares.append(
                [leave_one_out.score_beyond(fit, reduced, N, x) / score for x in (0, np.inf)]
            )
    assert np.max(shares) < 1.02
    assert np.median(shares, axis=0).min() > 0.85
