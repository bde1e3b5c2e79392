"""Recovery beside abess, and how often noise enters."""

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, metrics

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
    assert ours >= 0.93


#: The share of cases (None for a Gaussian trait), the group size and the allele frequency.
NOISE = [
    (None, 1, 0.3),
    (None, 10, 0.3),
    (None, 100, 0.3),
    (None, 10, 0.005),
    (0.5, 5, 0.3),
    (0.5, 100, 0.3),
    (0.05, 5, 0.3),
    (0.05, 10, 0.005),
    (0.5, 10, 0.005),
    (0.5, 50, 0.001),
]


@pytest.mark.filterwarnings("ignore:The selected columns separate", "ignore:The criterion is best")
@pytest.mark.parametrize(("cases", "size", "frequency"), NOISE)
def test_noise(cases, size, frequency, figures):
    """1,000 samples and 50 groups. This reports the rate; docs/method.md says where it is high."""
    rng, trials = np.random.default_rng(0), 300
    model = (GroupSplicingClassifier if cases else GroupSplicingRegressor)(size, max_size=1)
    X, entered = rng.binomial(2, frequency, (1000, 50 * size)).astype(np.int8), 0
    for _ in range(trials):
        y = rng.random(1000) < cases if cases else rng.standard_normal(1000)
        entered += len(model.fit(X, y).selected_groups_)
    figures(entered=entered / trials)
    assert frequency < 0.01 or entered / trials < 0.09
