"""A logistic mixed model of rare variants, with a handful of cases."""

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingClassifier
from tests.support.data import genotypes

N = 600


@pytest.mark.slow
def test_singletons_do_not_enter_to_undo_a_variant_with_two_cases(rng):
    calls = np.zeros((N, 2000))
    for column in calls.T:
        column[rng.choice(N, int(60 ** rng.random()), replace=False)] = 1
    calls[:, [0, 100, 200]] = 0
    calls[:4, 0] = calls[2, 100] = calls[3, 200] = 1
    X, model = genotypes(calls), GroupSplicingClassifier(mixed=True)
    traits = [np.append([1, 1, 0, 0], rng.permutation(N - 4) < 4) for _ in range(12)]
    assert sum(len(model.fit(X, y).selected_groups_) for y in traits) <= 1
    planted = calls.sum(axis=0).argmax()
    assert model.fit(X, traits[0] | (rng.random(N) < 0.4 * calls[:, planted])).coef_[planted] > 0


def test_a_score_far_above_its_threshold_must_still_pass_the_likelihood_ratio(rng):
    """Five of 13 cases among 71 carriers have a score of 46, and a likelihood ratio of 16."""
    X, y = 1.0 * (rng.random((2000, 1000)) < 0.03), np.arange(2000) < 13
    X[:, 0] = (np.arange(2000) >= 8) & (np.arange(2000) < 79)
    model = GroupSplicingClassifier(mixed=True, error_rate=0.02)
    assert 0 not in model.fit(X, y).selected_groups_
    X[:4, 0] = 1
    assert 0 in model.fit(X, y).selected_groups_
