"""The stand-in for skewed residuals on a background, beside a slow solution of its equation."""

import numpy as np
import pytest
from scipy import sparse

from gsplice_gpu.backend import HOST
from gsplice_gpu.columns.basis import Frame
from gsplice_gpu.null.kinship.covariance import Covariance, Spectrum
from gsplice_gpu.null.kinship.matrix import Kinship
from gsplice_gpu.null.kinship.ranked_errors import RankedErrors
from gsplice_gpu.null.ranks import RankBased
from tests.support.solver import draws_for
from tests.support.traits import LAWS

N, SIBLINGS = 8000, 0.5 + 0.5 * np.eye(4)
FRAME = Frame(HOST, np.full(N, 1 / N), True, np.zeros((0, N)))


def scores_for(ratio):
    kinship = Kinship(sparse.kron(sparse.eye(N // 4), SIBLINGS), np.ones(N, bool))
    return RankedErrors(FRAME, Covariance(Spectrum(kinship, np.ones(N), HOST), ratio), draws_for(N))


def residuals(law, seed):
    rng = np.random.default_rng(seed)
    errors = LAWS[law](rng, N)
    return 0.7 * rng.standard_normal(N // 4).repeat(4) + (errors - errors.mean()) / errors.std()


def by_small_steps(residual, ratio, sign):
    to_errors, scores = np.linalg.inv(ratio * SIBLINGS + np.eye(4)), RankBased(FRAME, draws_for(N))
    background = np.zeros(N)
    for _ in range(200):
        surrogate = background + scores.ranked(residual - background, None, sign).scores
        predicted = surrogate - (surrogate.reshape(-1, 4) @ to_errors).ravel()
        background += 0.25 * (predicted - background)
    return surrogate


@pytest.mark.parametrize("ratio", [0.7, 2.6])
@pytest.mark.parametrize("law", ["exp(0.5 z)", "exp(z)", "t4", "counts"])
def test_the_solution_is_reached_and_soon_at_a_likely_ratio(law, ratio, monkeypatch):
    scores, residual, solves = scores_for(ratio), residuals(law, 0), []
    solve = Covariance.solve_on_host
    monkeypatch.setattr(Covariance, "solve_on_host", lambda *own: solves.append(1) or solve(*own))
    found = scores.working(residual, None)
    assert len(solves) <= 10 or ratio > 1  # the residuals' own ratio is 0.5
    # The noise that breaks ties may have either sign.
    gaps = [np.std(found - by_small_steps(residual, ratio, sign)) for sign in (1, -1)]
    assert min(gaps) < 0.02 * found.std() < max(gaps)


def test_a_first_sample_near_the_median_does_not_unsettle_the_rest():
    """The first sample that is off the median gives the noise its sign."""
    scores, residual = scores_for(0.9), residuals("exp(0.5 z)", 1)
    solutions = [by_small_steps(residual, 0.9, sign)[4:] for sign in (1, -1)]
    for residual[0] in np.linspace(-2, 2, 101):
        found = scores.working(residual, None)[4:]
        assert min(np.std(found - solution) for solution in solutions) < 0.02 * found.std()


def test_the_opposite_residuals_give_the_opposite_surrogate():
    scores, residual = scores_for(1.5), residuals("exp(z)", 2)
    np.testing.assert_allclose(
        scores.working(-residual, None), -scores.working(residual, None), atol=1e-9
    )
