import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

from gsplice_gpu import GroupSplicingClassifier
from gsplice_gpu.families.fits import descent
from gsplice_gpu.families.newton import Point, Step, newton


def solve(start, limit=50, sign=1):
    """Minimise √(1 + x²), on which whole steps diverge from beyond 1."""

    def evaluate(x):
        return Point(x, None, np.hypot(1, x))

    def direction(point):
        return Step(-sign * point.x * (1 + point.x**2), abs(point.x))

    return newton("This", evaluate(start), evaluate, direction, limit=limit, tolerance=1e-9).x


def test_steps_are_halved_until_they_help():
    assert abs(solve(30.0)) < 1e-9


@pytest.mark.parametrize("options", [{"limit": 2}, {"sign": -1}])
def test_stopping_short_warns(options):
    with pytest.warns(ConvergenceWarning, match="This stopped before it converged"):
        solve(30.0, **options)


def test_a_fit_warns_once_however_many_solves_stop_short(rng, monkeypatch):
    X = rng.normal(size=(300, 40))
    y = 2 * X[:, 3] + rng.logistic(size=300) > 0
    monkeypatch.setattr(descent, "_MAX_STEPS", 1)
    with pytest.warns(ConvergenceWarning) as caught:
        GroupSplicingClassifier(4).fit(X, y)
    assert len(caught) == 1
