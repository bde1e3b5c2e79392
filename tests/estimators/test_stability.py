import numpy as np
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, stability_selection
from tests.support.data import easy, genotypes, random_calls
from tests.support.solver import sample_order

X, y, GROUPS, _, TRUE = easy(noise=2.5)


def test_frequencies_equal_separate_fits_on_the_same_halves(backend):
    estimator = GroupSplicingRegressor(3, size=4, device=backend)
    frequency = stability_selection(estimator, X, y, n_resamples=5, random_state=3)
    assert not hasattr(estimator, "coef_")
    rng, counts = np.random.default_rng(3), np.zeros(30)
    for _ in range(5):
        half = rng.choice(sample_order(X, y), 75, replace=False)
        counts[GroupSplicingRegressor(3, size=4).fit(X[half], y[half]).selected_groups_] += 1
    np.testing.assert_array_equal(frequency.sort_index(), counts / 5)
    assert frequency.is_monotonic_decreasing


def test_a_classifier_on_genotypes_with_progress(rng, capsys):
    calls = random_calls(rng, 600, 40)
    cases = np.nan_to_num(calls[:, 6]) + 0.7 * rng.standard_normal(600) > 2
    estimator = GroupSplicingClassifier([f"w{j // 4}" for j in range(40)])
    frequency = stability_selection(estimator, genotypes(calls), cases, n_resamples=8, verbose=True)
    assert frequency["w1"] == 1
    assert frequency.iloc[1] < 0.5
    assert "8/8" in capsys.readouterr().err


def test_bad_arguments():
    with pytest.raises(TypeError, match="must be a GroupSplicingRegressor"):
        stability_selection(object(), X, y)
    with pytest.raises(ValueError, match="n_resamples"):
        stability_selection(GroupSplicingRegressor(), X, y, n_resamples=0)
