import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

from gsplice_gpu import GroupSplicingRegressor, plot
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.data import easy, least_squares

X, y, GROUPS, _, TRUE = easy()


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_criterion(ax):
    model = GroupSplicingRegressor(3, always_include=TRUE[:1]).fit(X, y)
    assert plot.criterion(model, ax=ax) is ax
    curve, chosen = ax.lines
    np.testing.assert_array_equal(curve.get_ydata(), model.path_["criterion"])
    assert chosen.get_xdata().tolist() == [2]


def test_genome(ax):
    model = GroupSplicingRegressor(3, robust=False).fit(X, y)
    variants = pd.DataFrame({"chrom": np.repeat(["10", "2"], 45), "pos": np.arange(90) % 45})
    assert plot.genome(model, variants, ax=ax) is ax
    assert [label.get_text() for label in ax.get_xticklabels()] == ["2", "10"]
    every, chosen = (points.get_offsets() for points in ax.collections)
    assert every[15:, 0].max() < every[:15, 0].min()
    np.testing.assert_array_equal(chosen, every[model.selected_groups_])
    explained = np.var(X[:, :3] @ least_squares(X[:, :3], y)[1:]) / np.var(y)
    assert every[0, 1] == pytest.approx(-np.log10(stats.beta.sf(explained, 3 / 2, 146 / 2)))
    assert ax.lines[0].get_ydata()[0] == pytest.approx(-np.log10(0.05 / 30))
    assert min(label.xyann[1] for label in ax.texts) > every[:, 1].max()
    with pytest.raises(ValueError, match="variants has 5 rows"):
        plot.genome(model, variants[:5], ax=ax)


def test_stability_keeps_labels_as_text(ax):
    frequency = pd.Series([0.2, 0.9, 0.5], ["a", r"$\nonsense$", "c"])
    assert plot.stability(frequency, top=2, ax=ax) is ax
    assert [bar.get_width() for bar in ax.patches] == [0.5, 0.9]
    ax.figure.draw_without_rendering()


def test_stability_leaves_out_groups_never_chosen(ax):
    plot.stability(pd.Series([0.9, 0.0], ["a", "b"]), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["a"]


def test_spline(ax, rng):
    frame = pd.DataFrame(rng.uniform(-2, 2, (300, 3)), columns=["a", "b", "c"])
    splines = NaturalSplines(8).fit(frame)
    model = GroupSplicingRegressor(8, size=1).fit(splines.transform(frame), np.sin(frame["b"]))
    assert plot.spline(model, splines, "b", ax=ax) is ax
    ((x, curve),) = (line.get_data() for line in ax.lines)
    assert np.ptp(curve - np.sin(x)) < 0.05
    with pytest.raises(ValueError, match="'z' is not one of the 3"):
        plot.spline(model, splines, "z", ax=ax)
