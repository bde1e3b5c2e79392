"""Ten times the samples or the groups, and long paths."""

import pytest

from gsplice_gpu import GroupSplicingRegressor, metrics

from .cases import SPEED, Case
from .measure import peak_bytes, seconds


def cost(case):
    X, y, *_ = case.simulate()
    model = GroupSplicingRegressor(5, device="cpu").fit(X, y)
    return seconds(lambda: model.fit(X, y), 5), peak_bytes(lambda: model.fit(X, y))


@pytest.mark.parametrize("dimension", ["n", "J"])
def test_ten_times_larger(dimension, figures):
    small = SPEED["table1"]._replace(J=8000)
    large = small._replace(**{dimension: 10 * getattr(small, dimension)})
    (time, memory), (later, more) = cost(small), cost(large)
    figures(seconds=time, then=later, megabytes=memory / 1e6, megabytes_then=more / 1e6)
    assert later <= 12 * time
    assert more <= 12 * memory


def test_a_path_of_several_hundred_groups(figures):
    X, y, _, _, true = Case(10_000, 5000, 3, 300, rho=0.6, noise=2).simulate()
    model = GroupSplicingRegressor(3, device="cpu")
    time = seconds(lambda: model.fit(X, y))
    mcc = metrics.mcc(true, model.selected_groups_, 5000)
    figures(seconds=time, sizes=len(model.path_), mcc=mcc)
    assert mcc > 0.95
