import numpy as np
import pytest
from scipy import stats

from gsplice_gpu.backend import HOST
from gsplice_gpu.columns.basis import Frame, covariate_basis
from gsplice_gpu.null.ranks import RankBased
from tests.support.solver import draws_for


def scores_for(covariates):
    weights = np.full(len(covariates), 1 / len(covariates))
    frame = Frame(HOST, weights, True, covariate_basis(covariates, weights, True).rows)
    return RankBased(frame, draws_for(len(weights)))


@pytest.mark.parametrize("n", [30, 500, 20_000])
def test_about_a_tenth_of_normal_samples_are_doubted(n, rng):
    scores = scores_for(np.zeros((n, 0)))
    assert 0.86 < np.mean([scores.accepts(rng.standard_normal(n)) for _ in range(400)]) < 0.97


def test_tied_values_get_inverse_normal_ranks_in_their_order(rng):
    counts = rng.poisson(0.3, 2000).astype(float)
    scores = scores_for(np.zeros((2000, 0))).working(counts, None)
    assert stats.shapiro(scores).statistic > 0.9999
    assert scores[counts == 0].max() < scores[counts == 1].min()


def test_scores_of_normal_residuals_are_nearly_those_residuals(rng):
    residual = 7 * rng.standard_normal(5000)
    assert np.std(scores_for(np.zeros((5000, 0))).working(residual, None) - residual) < 0.15 * 7


def test_the_spread_is_recovered_only_where_it_varies(rng):
    covariates, errors = rng.standard_normal((20_000, 3)), rng.standard_t(5, 20_000)
    scores, spread = scores_for(covariates), np.exp(0.3 * covariates[:, 1])
    assert scores.spread(errors) is None
    assert np.std(np.log(scores.spread(spread * errors) / spread)) < 0.04
