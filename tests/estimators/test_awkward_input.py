"""Hidden values, missing and unseen levels, and splines among other columns."""

import numpy as np
import pandas as pd
import pytest
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from gsplice_gpu import GroupSplicingRegressor, io, plot, with_covariates
from gsplice_gpu.data.splines import spline_starts
from gsplice_gpu.preprocessing import NaturalSplines


@pytest.fixture
def X(rng):
    return pd.DataFrame(rng.standard_normal((300, 6)), columns=list("abcdef"))


@pytest.mark.parametrize("name", ["y", "covariates", "sample_weight"])
def test_masked_values_and_nat_are_refused(name, X, rng):
    values, hidden = rng.integers(1, 99, 300), np.arange(300) == 7
    model, given = GroupSplicingRegressor(), {"y": X["a"].to_numpy()}
    model.fit(X, **given | {name: np.ma.array(values, mask=False)})
    with pytest.raises(ValueError, match=f"{name} has masked entries"):
        model.fit(X, **given | {name: np.ma.array(values, mask=hidden)})
    with pytest.raises(ValueError, match=f"{name} has NaN or infinity at row 7"):
        model.fit(X, **given | {name: pd.Series(pd.to_timedelta(values, "D")).mask(hidden)})


def test_missing_is_a_level_and_an_unseen_one_is_average(X, rng, tmp_path):
    site = pd.DataFrame({"site": rng.choice(["north", "south", None], 300, p=[0.6, 0.3, 0.1])})
    y = X["a"] + 3 * site["site"].isna() + (site["site"] == "south") + 0.1 * rng.normal(size=300)
    model = GroupSplicingRegressor().fit(X, y, covariates=site)
    assert model.score(X, y, covariates=site) > 0.99
    unseen = model.predict(X, site.assign(site="east"))
    assert unseen.mean() == pytest.approx(y.mean())
    io.save_model(model, tmp_path / "m")
    np.testing.assert_allclose(
        io.load_model(tmp_path / "m").predict(X, site), model.predict(X, site)
    )
    site.loc[0, "site"] = "alone"
    assert cross_val_score(model, with_covariates(X, site), y).min() > 0.9
    assert cross_val_score(model, X.join(site), y).min() > 0.9


def test_the_limit_on_levels(rng):
    X, plates = rng.standard_normal((3000, 2)), pd.Categorical(np.arange(3000) % 1001)
    with pytest.raises(ValueError, match="'plate' has 1,001 levels, and the limit is 1,000"):
        GroupSplicingRegressor().fit(X, X[:, 0], covariates=pd.DataFrame({"plate": plates}))


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("df", [2, 4, 7])
def test_splines_in_a_column_transformer(df, output, X, rng):
    y = X["c"] ** 2 + X["a"] + 0.3 * rng.standard_normal(300)
    parts = [("plain", "passthrough", ["a"]), ("s", NaturalSplines(df), ["b", "c", "d"])]
    columns = ColumnTransformer(parts, remainder="passthrough").set_output(transform=output)
    model = make_pipeline(columns, GroupSplicingRegressor()).fit(X, y)[-1]
    summary = model.summary()
    assert summary["group"].tolist() == ([2, 0] if output == "default" else ["s__c", "plain__a"])
    assert model.group_tests()["size"].tolist() == [1, df, df, df, 1, 1]
    assert summary["lead_p"].isna().tolist() == [True, False]
    for splines in (columns, columns.named_transformers_["s"]):
        x, curve = plot.spline(model, splines, "c").lines[0].get_data()
        assert np.corrcoef(x**2, curve)[0, 1] > 0.95


def test_other_columns_are_no_splines(rng):
    t = rng.random((200, 1))
    others = np.hstack([t, t**3, t**2, rng.random((200, 500)), t > 0.5, 0 * t, 0 * t])
    assert (spline_starts(others, None) < 0).all()
