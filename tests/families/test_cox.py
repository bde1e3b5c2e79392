import numpy as np
import pytest

from gsplice_gpu import GroupSplicingCox
from tests.support.families import survival


def test_a_variant_that_only_the_first_event_has_leaves_the_other_effects_alone(rng):
    """Newton's first step for it is about n, far beyond the range of a risk set's sum."""
    X = np.column_stack([np.zeros(3000), rng.standard_normal(3000)])
    y = survival(rng, 0.02 * X[:, 1])
    event, time = (y[name] for name in y.dtype.names)
    X[first := time.argmin(), 0], event[first] = 1, True
    model, rest = GroupSplicingCox(size=0, always_include=[0, 1]), np.arange(3000) != first
    assert model.fit(X, y).coef_[0] > 20
    expected = GroupSplicingCox(size=1).fit(X[rest, 1:], y[rest]).coef_[0]
    assert model.coef_[1] == pytest.approx(expected, abs=1e-5)
