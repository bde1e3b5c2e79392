import numpy as np
import pytest
from scipy import optimize, special, stats

from gsplice_gpu import GroupSplicingClassifier as Classifier
from gsplice_gpu.backend import to_host
from tests.support.data import easy, logistic_regression

X, _, GROUPS, COEF, TRUE = easy(n=500, n_groups=120, seed=4)
N = len(X)
y = (np.random.default_rng(1).random(N) < special.expit(X @ COEF - 0.5)).astype(int)


def maximum_likelihood(columns, target, weights=None):
    return logistic_regression(1e-14).fit(columns, target, weights)


@pytest.mark.parametrize("search", ["sequential", "golden"])
def test_coefficients_equal_an_independent_refit(search, backend, rng):
    covariates, weights = rng.standard_normal((N, 2)) + X[:, :2] + 3, rng.uniform(0.5, 2, N)
    model = Classifier(3, search=search).fit(backend.upload(X), y, weights, covariates)
    assert len(model.selected_groups_) >= 2
    assert set(model.selected_groups_) <= set(TRUE)
    active = np.isin(GROUPS, model.selected_groups_)
    columns = np.column_stack([covariates, X[:, active]])
    other = maximum_likelihood(columns, y, weights)
    ours = [model.intercept_, *to_host(model.covariate_coef_), *to_host(model.coef_)[active]]
    np.testing.assert_allclose(ours, [*other.intercept_, *other.coef_[0]], atol=1e-7)
    for method in ("predict", "predict_proba", "decision_function"):
        result = to_host(getattr(model, method)(backend.upload(X), covariates))
        np.testing.assert_allclose(result, getattr(other, method)(columns), atol=1e-6)


@pytest.mark.parametrize("labels", [("control", "sick"), (1, 2), (-1.5, 1.5), (False, True)])
def test_any_two_labels(labels):
    model, plain = Classifier(3).fit(X, np.array(labels)[y]), Classifier(3).fit(X, y)
    assert model.classes_.tolist() == list(labels)
    np.testing.assert_array_equal(model.predict(X), np.array(labels)[plain.predict(X)])
    assert model.score(X, np.array(labels)[y]) == np.mean(plain.predict(X) == y)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (np.ones(N), "only one class"),
        (np.array([None, "a", *["b"] * (N - 2)]), "no label at row 0"),
    ],
)
def test_two_classes_are_required(target, message):
    with pytest.raises(ValueError, match=message):
        Classifier(3).fit(X, target)


def test_complete_separation_gives_moderate_coefficients(backend):
    target = X[:, 0] + X[:, 1] > 0
    model = Classifier(3, device=backend).fit(X, target)
    assert model.selected_groups_.tolist() == [0]
    assert 3 < np.abs(model.coef_).max() < 15
    assert model.score(X, target) > 0.98


def test_a_variant_carried_only_by_cases_keeps_a_moderate_effect():
    carriers = (np.arange(N) < 120) & (y == 1)
    model = Classifier(3).fit(np.column_stack([X, carriers]), y)
    assert 120 in model.selected_groups_
    assert 3 < model.coef_[-1] < 12


def test_ridge_minimises_the_stated_objective_even_under_separation():
    target = (X[:, 0] + X[:, 1] > 0).astype(float)
    model = Classifier(3, size=1, ridge=0.05).fit(X, target)

    def objective(theta):
        eta = theta[0] + X[:, :3] @ theta[1:]
        penalty = 0.05 / 2 * np.sum((theta[1:] * X[:, :3].std(axis=0)) ** 2)
        return np.mean(np.logaddexp(0, eta) - target * eta) + penalty

    best = optimize.minimize(objective, np.zeros(4), tol=1e-12)
    np.testing.assert_allclose([model.intercept_, *model.coef_[:3]], best.x, atol=1e-5)
    assert model.path_["loss"].iloc[-1] == pytest.approx(best.fun)


@pytest.mark.filterwarnings("ignore:The criterion is best")
@pytest.mark.parametrize(
    ("prevalence", "width", "maf"), [(0.5, 2, 0.3), (0.05, 5, 0.01), (0.5, 60, 0.3)]
)
@pytest.mark.slow
def test_noise_rarely_enters(prevalence, width, maf, rng):
    calls, trials = rng.binomial(2, maf, (400, 120)), 100
    model = Classifier(width, max_size=1)
    entered = sum(
        len(model.fit(calls, rng.random(400) < prevalence).selected_groups_) for _ in range(trials)
    )
    assert entered <= stats.binom.isf(0.01, trials, 0.05)
