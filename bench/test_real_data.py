"""TRIM32 beside the paper, and prediction in the mice."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import ShuffleSplit
from sklearn.pipeline import make_pipeline

from gsplice_gpu import GroupSplicingRegressor, stability_selection
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.mice import split_mice

from .measure import seconds
from .mice import data_file
from .peers import Adelie

pytestmark = pytest.mark.usefixtures("real_data")
WHOLE = {"effects": "all", "mixed": False}


@pytest.mark.parametrize("criterion", ["gic", "calibrated"])
@pytest.mark.table("trim32")
def test_trim32(criterion, row, figures):
    X = pd.read_csv(data_file("trim32.csv"))
    y, model = X.pop("y"), GroupSplicingRegressor(X.columns.repeat(5), criterion=criterion)
    top = stability_selection(model, NaturalSplines().fit_transform(X), y).head(5)
    figures(**top.to_dict())
    results = []
    for train, test in ShuffleSplit(100, test_size=20, random_state=0).split(X):
        pipeline = make_pipeline(NaturalSplines(), model).fit(X.iloc[train], y.iloc[train])
        error = np.mean((pipeline.predict(X.iloc[test]) - y.iloc[test]) ** 2)
        results.append(
            (len(model.selected_groups_), 100 * error, "1373534_at" in model.selected_groups_)
        )
    sizes, errors, chosen = np.transpose(results)
    figures(groups=sizes.mean(), mean_100_mse=errors.mean(), median_100_mse=np.median(errors))
    figures(splits_with_1373534_at=chosen.mean())
    title = "GIC" if criterion == "gic" else "The default"
    row("trim32", title, f"{sizes.mean():.2f}", f"{errors.mean():.2f}")
    assert top["1373534_at"] == top.max()


@pytest.mark.filterwarnings("ignore:The criterion is best")
@pytest.mark.parametrize("trait", ["CD8", "MCH"])
def test_mice(trait, figures):
    scores = []
    for seed in range(10):
        windows, train, test = split_mice(data_file(""), trait, seed)
        model = GroupSplicingRegressor(windows, **WHOLE).fit(*train)
        scores.append((model.score(*test), len(model.selected_groups_)))
    r2, sizes = np.transpose(scores)
    figures(first_split=r2[0], groups=sizes[0], mean=r2.mean(), least=r2.min(), most=r2.max())
    windows, train, test = split_mice(data_file(""), trait, 0)
    model = GroupSplicingRegressor(windows, criterion="cv", ridge="cv", max_size=120, **WHOLE)
    time, tuned = seconds(lambda: model.fit(*train), 3), model.score(*test)
    figures(tuned=tuned, ridge=model.ridge_, groups=len(model.selected_groups_), seconds=time)
    assert tuned >= 0.47 if trait == "CD8" else tuned > r2[0]
    if trait == "CD8" and Adelie.available:
        X = train[0].to_numpy()
        varies = X.std(axis=0) > 0
        with Adelie() as adelie:
            theirs = adelie.path(X[:, varies], train[1], pd.factorize(windows[varies])[0], True)[1]
        figures(adelie_cv=theirs, ratio=time / theirs)
        assert time <= 3 * theirs
