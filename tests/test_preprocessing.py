import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from sklearn.pipeline import make_pipeline

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.data import least_squares


@pytest.mark.parametrize("df", [1, 2, 5, 8])
def test_the_basis_spans_scipys_natural_splines_and_is_linear_outside(df, rng):
    x = rng.gamma(2, size=(200, 1))
    splines = NaturalSplines(df).fit(x)
    knots = np.quantile(x, np.linspace(0, 1, df + 1))
    curve = CubicSpline(knots, rng.standard_normal(df + 1), bc_type="natural")
    fitted = least_squares(splines.transform(x), curve(x[:, 0]))
    new = np.linspace(-5, 30, 50)
    edge = np.clip(new, knots[0], knots[-1])
    expected = curve(edge) + curve(edge, 1) * (new - edge)
    actual = fitted[0] + splines.transform(new[:, None]) @ fitted[1:]
    np.testing.assert_allclose(actual, expected, atol=1e-6)


def test_in_a_pipeline_with_tied_and_constant_features(rng):
    frame = pd.DataFrame(rng.uniform(-2, 2, (300, 30))).add_prefix("x")
    frame["x0"], frame["x1"] = 7.0, (frame["x1"] > -1).astype(float)
    y = np.sin(2 * frame["x5"]) + frame["x9"] ** 2 + frame["x1"] + 0.2 * rng.standard_normal(300)
    pipeline = make_pipeline(NaturalSplines(), GroupSplicingRegressor(groups=5)).fit(frame, y)
    ranks = dict(pipeline[-1].summary()[["group", "rank"]].to_numpy())
    assert ranks == {1: 1, 5: 5, 9: 5}
    assert pipeline.score(frame, y) > 0.95
    assert pipeline[0].get_feature_names_out()[4:6].tolist() == ["x0_ns5", "x1_ns1"]
