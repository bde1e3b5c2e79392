"""What every family must meet, and that a new one needs only a class and an estimator."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize

from gsplice_gpu.backend import HOST
from gsplice_gpu.columns.basis import frame_of
from gsplice_gpu.designs import open_local
from gsplice_gpu.estimators.base import GroupSplicing
from gsplice_gpu.families.family import FAMILIES, Family
from gsplice_gpu.families.fits.likelihood import LikelihoodFitter
from tests.support.families import classes, counts, responses, survival

N, COLUMNS = 120, 3
TRAITS = {
    "gaussian": lambda rng, etas: responses(rng, etas)[:, 0],
    "binomial": lambda rng, etas: classes(rng, etas[:, :2]).astype(float),
    "poisson": lambda rng, etas: np.column_stack([counts(rng, etas[:, 0]), etas[:, 1] / 3]),
    "cox": lambda rng, etas: np.array(survival(rng, etas[:, 0], distinct=40).tolist(), float),
    "multinomial": classes,
    "multitask": responses,
}


class PlainRows:
    """Stands for a working set's rows."""

    def __init__(self, columns):
        self.columns = columns

    def weighted_grams(self, pairs, weights):
        for new, known in pairs:
            weighted = self.columns[new] * weights
            yield weighted @ self.columns[known].T, weighted @ self.columns[new].T

    def correlate(self, vectors, slots):
        return vectors @ self.columns[slots].T


@pytest.fixture(params=FAMILIES)
def family(request, rng):
    weights = rng.uniform(0.5, 2, N) * (np.arange(N) % 10 > 0)
    frame, _ = frame_of(open_local(np.ones((N, 1)), HOST), weights, np.zeros((N, 0)), True)
    return FAMILIES[request.param](TRAITS[request.param](rng, rng.normal(size=(N, 3))), frame)


def slope(function, at, along, step=1e-5):
    return (function(at + step * along) - function(at - step * along)) / (2 * step)


def test_the_residuals_are_the_gradient(family, rng):
    for eta in (np.zeros(family.probe.size), rng.normal(size=family.probe.size) / 2):
        gradient = np.array([slope(family.deviance, eta, along) for along in np.eye(len(eta))])
        expected, residuals = family.apart(-gradient / 2), family.apart(family.derivatives(eta)[0])
        if family.name == "multitask" and eta.any():  # whitened by their own covariance
            expected = np.linalg.lstsq(expected.T, residuals.T)[0].T @ expected
        np.testing.assert_allclose(residuals, expected, atol=1e-9)


def test_the_curvature_is_the_hessian(family, rng):
    eta, *columns = rng.normal(size=(1 + COLUMNS, family.probe.size)) / 2
    columns, slots, curvature = np.array(columns), np.arange(COLUMNS), family.derivatives(eta)[1]
    exact = [
        [slope(partial(slope, family.deviance, along=a, step=1e-3), eta, b, 1e-3) for a in columns]
        for b in columns
    ]
    if family.stacked:
        ours = family.curved(curvature, columns) @ columns.T
    else:
        ours = family.gram(PlainRows(columns), (slots, slots), curvature)[1]
    ratios = np.linalg.eigvals(np.linalg.solve(exact, 2 * ours)).real
    np.testing.assert_allclose(ratios, 1, 0.15 if family.name == "cox" else 1e-5)  # see `Cox.gram`


def test_many_predictors_at_once_and_rows_of_no_weight(family, rng):
    etas = rng.normal(size=(3, family.probe.size))
    each = [family.deviance(eta) for eta in etas]
    np.testing.assert_allclose(family.deviance(etas), each)
    family.apart(etas)[..., ::10] += 3
    np.testing.assert_allclose(family.deviance(etas), each)


def test_a_fall_that_breaks_even_pays_its_penalty(family):
    deviance, penalty = family.deviance_at_zero, np.array([7.0])
    after = deviance - family.break_even(deviance, penalty)[0]
    fall = family.neg2_log_likelihood(deviance) - family.neg2_log_likelihood(after)
    assert fall == pytest.approx(7)


@pytest.fixture
def registry():
    before = dict(FAMILIES)
    yield
    FAMILIES.clear()
    FAMILIES.update(before)


@pytest.mark.usefixtures("registry")
def test_a_new_family_needs_one_class_and_an_estimator(rng):
    class Exponential(Family):
        name, title, fitter = "exponential", "exponential", LikelihoodFitter
        mean = staticmethod(np.exp)

        def __init__(self, y, frame):
            super().__init__(y, frame)
            self._start_from(y - 1)

        def deviance(self, eta, weights=None):
            ratio = self.given / np.exp(eta)
            return 2 * (ratio - 1 - np.log(ratio)) @ self._weights(weights)

        def derivatives(self, eta):
            ratio = self.given / np.exp(eta)
            return (ratio - 1) * self.frame.weights, ratio * self.frame.weights

    class Estimator(GroupSplicing):
        _family = Exponential

        def _encode(self, data):
            return data.numeric(), {}

    X = rng.normal(size=(500, 60))
    y = rng.exponential(np.exp(0.5 + 0.4 * X[:, 7] - 0.4 * X[:, 40]))
    model = Estimator(3, device="cpu").fit(X, y)
    assert set(model.selected_groups_) == {2, 13}
    chosen = np.column_stack([np.ones(500), X[:, model.coef_ != 0]])
    best = optimize.minimize(lambda b: np.mean(y / np.exp(chosen @ b) + chosen @ b), np.zeros(7)).x
    np.testing.assert_allclose([model.intercept_, *model.coef_[model.coef_ != 0]], best, atol=1e-3)
