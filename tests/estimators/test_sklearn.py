import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
    MultiTaskGroupSplicing,
)
from gsplice_gpu.preprocessing import NaturalSplines

WEIGHTS = (
    "The criterion counts rows with a positive weight, not the sum of the weights, so repeating "
    "rows can select more groups. The regressor passes the check."
)


def exceptions(estimator):
    if not isinstance(estimator, GroupSplicingClassifier):
        return {}
    return {
        f"check_sample_weight_equivalence_on_{kind}_data": WEIGHTS for kind in ("dense", "sparse")
    }


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' toy data separate, or are too few
@parametrize_with_checks(
    [
        GroupSplicingRegressor(),
        GroupSplicingRegressor(size=1),
        GroupSplicingClassifier(),
        GroupSplicingPoisson(),
        MultiTaskGroupSplicing(),
        NaturalSplines(),
    ],
    expected_failed_checks=exceptions,
)
def test_estimator_checks(estimator, check):
    check(estimator)
