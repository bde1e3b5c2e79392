from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gsplice_gpu import GroupSplicingRegressor, sgsplicing
from tests.support.study import gsplice


def test_inflation_is_the_median_score_over_the_median_of_noise(rng):
    groups = np.repeat(np.arange(30), [1, 2, 4] * 10)
    X, y = rng.standard_normal((80, len(groups))), rng.standard_normal(80)
    X[:, 0], ratios = 1, []
    for j in range(1, 30):
        columns = np.column_stack([np.ones(80), X[:, groups == j]])
        share = 1 - np.linalg.lstsq(columns, y)[1][0] / (80 * y.var())
        ratios.append(80 * share / stats.chi2.median(columns.shape[1] - 1))
    model = GroupSplicingRegressor(groups, size=1).fit(X, y)
    assert model.inflation_ == pytest.approx(np.median(ratios))


def test_structure_warns_until_it_is_adjusted_for(rng):
    ancestry = rng.integers(0, 2, 400)
    X = rng.binomial(2, rng.uniform(0.3, 0.5, (2, 600))[ancestry])
    y = ancestry + rng.standard_normal(400)
    with pytest.warns(UserWarning, match="Inflation: the median group scores"):
        assert GroupSplicingRegressor(3).fit(X, y).inflation_ > 1.3
    assert GroupSplicingRegressor(3).fit(X, y, covariates=ancestry).inflation_ < 1.2
    sgsplicing(X, y, 3, max_size=10)  # any warning fails the test


def test_a_median_that_is_high_by_chance_does_not_warn(rng):
    X, model = rng.standard_normal((60, 100)), GroupSplicingRegressor(size=0)
    assert max(model.fit(X, rng.standard_normal(60)).inflation_ for _ in range(40)) > 1.3


@pytest.mark.slow
def test_the_mice_warn_in_the_terminal_the_log_and_the_report(data_folder, tmp_path):
    flags = f"--window-variants 10 --no-mixed --quiet --report --out {tmp_path}/m"
    printed = gsplice(f"fit --bfile {data_folder}/mouse_hs1940 {flags}")
    for text in (printed, *(Path(f"{tmp_path}/m.{s}").read_text() for s in ("log", "report.html"))):
        assert "Inflation: the median group scores 9." in text
