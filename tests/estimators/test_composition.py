"""Pipelines and model selection, with genotypes and covariates."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from gsplice_gpu import (
    GroupSelector,
    GroupSplicingClassifier,
    GroupSplicingRegressor,
    io,
    with_covariates,
)
from tests.support.study import Study


@pytest.fixture
def study(tmp_path):
    study = Study(tmp_path)
    study.X = io.read_plink(tmp_path / "s")
    return study


def test_a_selector_and_least_squares_give_the_estimators_predictions(study):
    X, y, model = study.X, study.y, GroupSplicingRegressor(5, effects="all")
    pipeline = make_pipeline(GroupSelector(model), LinearRegression()).fit(X[5:150], y[5:150])
    np.testing.assert_allclose(pipeline.predict(X), model.fit(X[5:150], y[5:150]).predict(X))
    active = [*range(10, 15), *range(40, 45)]
    assert pipeline[0].get_support(indices=True).tolist() == active
    assert pipeline[0].get_feature_names_out().tolist() == [f"rs{j}" for j in active]
    assert cross_val_score(pipeline, X, y, cv=3).min() > 0.6
    np.testing.assert_array_equal(np.asarray(X), study.calls)


def test_a_selector_keeps_columns_whose_coefficient_is_zero(study):
    frame = pd.DataFrame(study.dense).add_prefix("x").assign(x13=1.0)
    selector = GroupSelector(GroupSplicingRegressor(5)).set_output(transform="pandas")
    kept = selector.fit_transform(frame, study.y)
    pd.testing.assert_frame_equal(kept, frame.iloc[:, [*range(10, 15), *range(40, 45)]])


@pytest.mark.filterwarnings("ignore:No features were selected", "ignore:No group could")
@parametrize_with_checks([GroupSelector(GroupSplicingRegressor(max_size=2, criterion="bic"))])
@pytest.mark.filterwarnings("ignore:The criterion is best")
def test_selector_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", ["genotypes", "array", "frame"])
def test_covariates_go_through_any_scorer(kind, study):
    X = {"genotypes": study.X, "array": study.dense, "frame": pd.DataFrame(study.dense)}[kind]
    covariates = study.covariates[["age", "site"]]
    y, model = study.y + 0.2 * covariates["age"].to_numpy(), GroupSplicingRegressor(5)
    expected, rows = [], getattr(X, "iloc", X)
    for train, test in KFold(3).split(y):
        model.fit(rows[train], y[train], covariates=covariates.iloc[train])
        expected.append(r2_score(y[test], model.predict(rows[test], covariates.iloc[test])))
    both = with_covariates(X, covariates)
    for scoring in (None, "r2", lambda fit, X, y: r2_score(y, fit.predict(X))):
        np.testing.assert_allclose(cross_val_score(model, both, y, cv=3, scoring=scoring), expected)
    search = GridSearchCV(
        GroupSplicingClassifier(5, ridge=0.01), {"size": [0, 2]}, scoring="roc_auc"
    )
    assert search.fit(both, study.y > 0.2).best_params_ == {"size": 2}
    with pytest.raises(ValueError, match="already holds its covariates"):
        model.fit(both, y, covariates=covariates)
