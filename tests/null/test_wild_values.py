"""Wild values must cost no more power than they do after a plain rank transform."""

import numpy as np
import pytest
from scipy import stats

from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu import MultiTaskGroupSplicing, credible_sets
from tests.support.data import least_squares
from tests.support.traits import LAWS, linked_calls, standard

pytestmark = pytest.mark.filterwarnings("ignore:Wild values")
N = 400
X = linked_calls(np.random.default_rng(0), N, 200, switch=0.3).astype(float)
C = np.random.default_rng(1).standard_normal((N, 3))
WILD = {
    "one": lambda rng, mean: np.r_[9999, (mean + rng.standard_normal(N))[1:]],
    "eight": lambda rng, mean: np.r_[rng.normal(0, 500, 8), (mean + rng.standard_normal(N))[8:]],
    "long tail": lambda rng, mean: np.exp(2.5 * (mean + rng.standard_normal(N))),
    "tied": lambda rng, mean: np.r_[1e6, rng.poisson(0.5 * np.exp(mean))[1:]],
}


def inverse_normal_ranks(y):
    return stats.norm.ppf((stats.rankdata(y) - 0.5) / len(y))


@pytest.mark.parametrize("kind", WILD)
def test_as_much_power_as_a_rank_transform(kind, rng):
    found, statistics = np.zeros((2, 2))
    for column in rng.integers(200, size=20):
        y = WILD[kind](rng, 0.3 * standard(X[:, column]) + 0.3 * C[:, 0])
        fits = [Regressor(5).fit(X, own, covariates=C) for own in (y, inverse_normal_ranks(y))]
        found += [column // 5 in fit.selected_groups_ for fit in fits]
        statistics += [fit.group_tests()["statistic"][column // 5] for fit in fits]
    assert found[0] >= found[1] - 1 > 3
    assert statistics[0] > 0.97 * statistics[1]


@pytest.mark.parametrize("route", ["plain", "mixed", "several"])
def test_a_wild_value_is_moved_in_and_that_is_said(route, rng, backend):
    y = WILD["one"](rng, 0.7 * standard(X[:, 52]))
    model = (MultiTaskGroupSplicing if route == "several" else Regressor)(5, device=backend)
    given = np.c_[y, rng.standard_normal(N)] if route == "several" else y
    with pytest.warns(UserWarning, match="1 value of the trait would rule"):
        model.fit(X, given, kinship=np.eye(N) if route == "mixed" else None)
    assert model.selected_groups_.tolist() == [10]
    assert model.group_tests()["p_value"][10] < 1e-12
    expected = least_squares(X[:, 50:55], y.clip(max=y[1:].max()))[1:]
    np.testing.assert_allclose(np.atleast_2d(model.coef_)[0, 50:55], expected, rtol=1e-6)


def test_credible_sets_are_not_blurred(rng):
    y = WILD["one"](rng, 0.7 * standard(X[:, 52]))
    assert credible_sets(Regressor(5).fit(X, y), X, y)["group"].tolist() == [10]


def test_wild_values_that_the_groups_explain_are_left_alone(rng, recwarn):
    skewed = np.exp(2 * rng.standard_normal((N, 60)))
    y = 3 * skewed[:, 7] + 0.02 * skewed[:, 30] + 0.1 * rng.standard_normal(N)
    assert Regressor().fit(skewed, y).selected_groups_.tolist() == [7, 30]
    assert not recwarn


@pytest.mark.filterwarnings("ignore:The robust regression stopped")  # as it can among many ties
@pytest.mark.parametrize("law", [law for law in LAWS if law != "Cauchy"])
def test_ordinary_traits_get_no_warning(law, rng):
    for _ in range(10):
        assert len(Regressor(5).fit(X, LAWS[law](rng, N)).selected_groups_) < 3


@pytest.mark.filterwarnings("ignore:The robust regression stopped")  # as it can among many ties
@pytest.mark.slow
@pytest.mark.parametrize("kind", WILD)
def test_the_error_rate_holds(kind, rng):
    rare = np.hstack([X, rng.binomial(2, 0.004, (N, 200))])
    traits = (rng.permutation(WILD[kind](rng, np.zeros(N))) for _ in range(300))
    fits = (Regressor(5).fit(rare, y, covariates=C) for y in traits)
    assert np.mean([len(fit.selected_groups_) > 0 for fit in fits]) < 0.075
