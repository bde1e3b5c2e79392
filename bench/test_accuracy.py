"""Recovery beside abess and group MCP."""

from functools import partial

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor, metrics

from .cases import NINE
from .measure import seconds
from .peers import R, abess_fit, group_mcp


def test_mean_mcc_on_nine_settings(figures):
    scores = []
    for case in NINE:
        for seed in range(10):
            X, y, groups, _, true = case.simulate(seed)
            fits = (
                GroupSplicingRegressor(groups).fit(X, y).coef_,
                GroupSplicingRegressor(groups, criterion="gic").fit(X, y).coef_,
                abess_fit(X, y, groups, golden=False),
            )
            scores.append([metrics.mcc(true, groups[coef != 0], case.J) for coef in fits])
    ours, with_gic, theirs = np.mean(scores, axis=0)
    figures(ours=ours, with_gic=with_gic, abess=theirs)
    assert ours >= 0.955


@pytest.mark.headline
def test_beside_group_mcp(figures):
    if not R.has("grpreg"):
        pytest.skip("grpreg is not installed in R")
    scores, times = [], []
    for case in NINE:
        for seed in range(4):
            X, y, groups, _, true = case.simulate(seed)
            model, (theirs, coef) = GroupSplicingRegressor(groups), group_mcp(X, y, groups)
            times.append([seconds(partial(model.fit, X, y)), theirs])
            scores.append([metrics.mcc(true, groups[c != 0], case.J) for c in (model.coef_, coef)])
    (ours, theirs), (our_time, their_time) = np.mean(scores, axis=0), np.median(times, axis=0)
    figures(ours=ours, grpreg=theirs, seconds=our_time, grpreg_seconds=their_time)
    assert ours >= theirs - 0.02
