"""Bad input names the argument, the place and the remedy."""

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor as Regressor
from tests.support.data import easy

X, y, GROUPS, *_ = easy()


def spoiled(values, place, value):
    values = np.array(values, float)
    values[place] = value
    return values


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("row", [0, 17])
def test_x_must_be_finite(value, row, backend):
    with pytest.raises(ValueError, match=f"X has NaN or infinity at row {row}, column 41.*Impute"):
        Regressor(3).fit(backend.upload(spoiled(X, (row, 41), value)), y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": spoiled(X, (3, 5), 1e200)}, "too large to square in column 5"),
        ({"X": np.ma.masked_greater(X, 2)}, "X has masked entries"),
        ({"X": pd.DataFrame(X).assign(sex=pd.Timestamp(0))}, "X: column 'sex' holds"),
        ({"y": spoiled(y, 9, np.nan)}, "y has NaN or infinity at row 9"),
        ({"y": y[:-1]}, "y has 149 rows but X has 150"),
        ({"y": ["a"] * 150}, "y must hold numbers"),
        ({"sample_weight": np.ones(3)}, "sample_weight has 3 rows"),
        ({"sample_weight": spoiled(np.ones(150), 4, -1)}, "sample_weight is negative at row 4"),
        ({"sample_weight": np.zeros(150)}, "zero for every row"),
        ({"covariates": spoiled(X[:, :2], (5, 1), np.inf)}, "covariates .* row 5, column 1"),
        ({"covariates": X[:10, :2]}, "covariates has 10 rows"),
        ({"covariates": np.eye(150)}, "take 150 degrees of freedom"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(ValueError, match=message):
        Regressor(3).fit(**{"X": X, "y": y, **arguments})


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"size": 31}, "size=31 is above the 30 groups"),
        ({"size": 30, "always_include": [0]}, "size=30 is above the 29 groups"),
        ({"size": -1}, "size must be a whole number"),
        ({"size": 2.5}, "size must be a whole number"),
        ({"size": 4, "max_size": 3}, "size=4 is above max_size=3"),
        ({"always_include": ["BRCA1"]}, "always_include names 'BRCA1', which is not a group"),
        ({"criterion": "aic"}, "criterion must be one of 'calibrated'"),
        ({"search": "binary"}, "search must be one of"),
        ({"threshold": 0.1}, "threshold must be one of"),
        ({"error_rate": 5}, "error_rate must lie between 0 and 1"),
        ({"ridge": -1}, "ridge must be a number"),
        ({"ridge": "cv", "criterion": "bic"}, "leave out criterion='bic'"),
        ({"criterion": "cv", "search": "golden"}, "use search='sequential'"),
        ({"criterion": "cv", "cv": []}, "cv gave no folds"),
        ({"device": "tpu"}, "device must be"),
        ({"groups": 0}, "not a block size"),
        ({"groups": 2.5}, "groups must be None"),
        ({"groups": GROUPS[1:]}, "groups has 89 entries but X has 90 columns"),
        ({"groups": [None, *GROUPS[1:]]}, "no label for column 0"),
        ({"groups": [[j] for j in range(90)]}, "pass a mapping"),
        ({"groups": {}}, "empty mapping"),
        ({"groups": {"a": []}}, r"groups\['a'\] is empty"),
        ({"groups": {"a": [0, 90]}}, "lists column 90; indices must lie in 0 to 89"),
        ({"groups": {"a": [-1]}}, "lists column -1"),
        ({"groups": {"a": ["age"]}}, "lists 'age', but X has no column of that name"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**{"groups": 3, **parameters}).fit(X, y)


def test_an_oversized_group_is_refused_before_any_work():
    with pytest.raises(ValueError, match="has 5,001 columns and the limit is 5,000"):
        Regressor(5001).fit(np.zeros((3, 5001)), [1, 2, 3])


def test_a_failed_fit_leaves_the_earlier_one_whole():
    model = Regressor(3).fit(X, y)
    expected = model.predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(spoiled(X[:, :30], (0, 0), np.nan), y)
    np.testing.assert_array_equal(model.predict(X), expected)
