import numpy as np
import pytest
from sklearn.utils import check_array
from sklearn.utils.estimator_checks import (
    check_sample_weight_equivalence_on_dense_data,
    parametrize_with_checks,
)

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingCox,
    GroupSplicingPoisson,
    GroupSplicingRegressor,
    MultiTaskGroupSplicing,
)
from gsplice_gpu.preprocessing import NaturalSplines

WEIGHTS = (
    "The criterion counts rows with a positive weight, not the sum of the weights, so repeating "
    "rows can select more groups. The regressor passes the check."
)
TIES = "Repeated rows are tied events, which Efron's method treats otherwise than weights."


class CoxOnTimes(GroupSplicingCox):
    """The checks give plain numbers for y. Each is taken as the time of an event."""

    @staticmethod
    def _events(y):
        if y is None or (y := np.asarray(y)).dtype.kind not in "iufOc":
            return y
        time = check_array(y, ensure_2d=False).ravel().astype(float)
        return np.rec.fromarrays([np.ones(len(y), bool), np.exp(np.arcsinh(time))], names="e,t")

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, self._events(y), sample_weight)

    def score(self, X, y, sample_weight=None):
        return super().score(X, self._events(y))


def exceptions(estimator):
    reasons = {GroupSplicingClassifier: WEIGHTS, MultiTaskGroupSplicing: WEIGHTS, CoxOnTimes: TIES}
    reason = reasons.get(type(estimator))
    kinds = ("dense", "sparse") if reason else ()
    return {f"check_sample_weight_equivalence_on_{kind}_data": reason for kind in kinds}


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' toy data separate, or are too few
@parametrize_with_checks(
    [
        GroupSplicingRegressor(),
        GroupSplicingRegressor(size=1),
        GroupSplicingClassifier(),
        CoxOnTimes(),
        GroupSplicingPoisson(),
        MultiTaskGroupSplicing(),
        NaturalSplines(),
    ],
    expected_failed_checks=exceptions,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_weights_are_repeated_rows_for_several_responses_at_a_given_size():
    check_sample_weight_equivalence_on_dense_data("multitask", MultiTaskGroupSplicing(size=3))
