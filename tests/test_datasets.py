import numpy as np
import pytest

from gsplice_gpu.datasets import make_group_regression


@pytest.mark.parametrize(("correlation", "far"), [("exponential", 0.8**3), ("constant", 0.8)])
def test_columns_have_the_papers_correlations(correlation, far):
    data = make_group_regression(40_000, 4, 2, 2, correlation=correlation, rho=0.8, random_state=0)
    covariance = np.cov(data.X.T)[0, [0, 1, 2, 6]]
    np.testing.assert_allclose(covariance, [1, 0.5, 0.8 / 2, far / 2], atol=0.02)
    assert np.std(data.y - data.X @ data.coef) == pytest.approx(3, abs=0.05)
    assert np.unique(data.groups[data.coef != 0]).tolist() == data.true_groups.tolist()


def test_layout_and_dtype_do_not_change_the_draws():
    plain = make_group_regression(20, 3, [1, 4, 2], 1, random_state=5)
    other = make_group_regression(20, 3, [1, 4, 2], 1, dtype="float32", order="C", random_state=5)
    assert plain.X.flags.f_contiguous
    assert other.X.flags.c_contiguous
    assert np.bincount(plain.groups).tolist() == [1, 4, 2]
    np.testing.assert_array_equal(other.X, plain.X.astype(np.float32))


@pytest.mark.parametrize(
    "options", [{"n_informative": 2001}, {"rho": 2}, {"group_size": [1, 2]}, {"correlation": "ar"}]
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make_group_regression(**options)
