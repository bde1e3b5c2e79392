"""Recovery beside abess."""

import numpy as np

from gsplice_gpu import GroupSplicingRegressor, metrics

from .cases import NINE
from .peers import abess_fit


def test_mean_mcc_on_nine_settings(figures):
    scores = []
    for case in NINE:
        for seed in range(10):
            X, y, groups, _, true = case.simulate(seed)
            fits = (
                GroupSplicingRegressor(groups).fit(X, y).coef_,
                abess_fit(X, y, groups, golden=False),
            )
            scores.append([metrics.mcc(true, groups[coef != 0], case.J) for coef in fits])
    ours, theirs = np.mean(scores, axis=0)
    figures(ours=ours, abess=theirs)
    assert ours >= 0.955
