"""Data frames of any library, and categorical columns."""

import pickle

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor, stability_selection
from tests.support.data import least_squares

polars, pyarrow = map(pytest.importorskip, ("polars", "pyarrow"))
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: polars.DataFrame(frame.to_dict("list")),
    "polars, lazy": lambda frame: polars.LazyFrame(frame.to_dict("list")),
    "pyarrow": lambda frame: pyarrow.Table.from_pandas(frame, preserve_index=False),
}


@pytest.fixture
def data(rng):
    X = pd.DataFrame(rng.standard_normal((200, 3)), columns=list("abc"))
    X.insert(1, "site", rng.choice(["north", "south", "west"], 200))
    X["grade"] = pd.Categorical(rng.choice(list("xyz"), 200), list("wxyz"))
    X["smokes"] = rng.random(200) < 0.5
    return X, (X["c"] + 2 * (X["site"] == "south") + 0.3 * rng.standard_normal(200)).to_numpy()


def fitted(columns, y):
    columns = pd.get_dummies(columns, drop_first=True).to_numpy(float)
    coef = least_squares(columns, y)
    return coef[0] + columns @ coef[1:]


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_categorical_column_is_one_group(library, data):
    (X, y), convert = data, LIBRARIES[library]
    model = pickle.loads(pickle.dumps(GroupSplicingRegressor().fit(convert(X), y)))
    assert sorted(model.selected_groups_) == ["c", "site"]
    assert model.feature_names_in_.tolist() == list(X)
    named = pd.Series(model.coef_, model.coef_names_)
    assert named["site=south"] - named["site=west"] == pytest.approx(2, abs=0.2)
    expected, west = fitted(X[["c", "site"]], y), (X["site"] == "west").to_numpy()
    np.testing.assert_allclose(model.predict(convert(X[west])), expected[west])
    assert model.predict(convert(X.assign(site="east"))).mean() == pytest.approx(y.mean())


@pytest.mark.parametrize("library", LIBRARIES)
def test_reordered_columns_are_never_misread(library, data):
    (X, y), convert = data, LIBRARIES[library]
    model = GroupSplicingRegressor().fit(convert(X[["a", "b", "c"]]), y, None, convert(X[["site"]]))
    with pytest.raises(ValueError, match="same order"):
        model.predict(convert(X[["c", "b", "a"]]), convert(X[["site"]]))
    predicted = model.predict(convert(X[["a", "b", "c"]]), convert(X[["smokes", "site"]]))
    np.testing.assert_allclose(predicted, fitted(X[["c", "site"]], y))


def test_groups_refer_to_the_frames_own_columns(data):
    X, y = data
    for groups in ({"one": ["site", "c"], "two": ["a", "grade"]}, ["two", "one", "two"] * 2):
        X = X if isinstance(groups, dict) else X[["a", "site", "b", "grade", "c", "smokes"]]
        model = GroupSplicingRegressor(groups).fit(X, y)
        assert model.summary()[["group", "size", "rank"]].to_numpy().tolist() == [["one", 4, 3]]
        assert stability_selection(model, X, y, n_resamples=2)["one"] == 1


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([f"id{i}" for i in range(200)], "seems to hold IDs or numbers"),
        (["1.5", "2.5"] * 100, "seems to hold IDs or numbers"),
    ],
)
def test_text_that_is_no_category_is_refused(column, message, data):
    with pytest.raises(ValueError, match=message):
        GroupSplicingRegressor().fit(data[0].assign(site=column), data[1])
