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
