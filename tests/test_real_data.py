"""Published and exhaustively computed answers. These run where GSPLICE_DATA is set."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from gsplice_gpu import GroupSplicingRegressor, gsplicing, sgsplicing
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.mice import split_mice
from tests.support.study import gsplice, table

pytestmark = pytest.mark.filterwarnings("ignore:Inflation")

BIRTHWT = {
    "ui": 91.9106,
    "race": 87.1942,
    "smoke": 81.0697,
    "age": 77.6496,
    "lwt": 74.3863,
    "ht": 70.7068,
    "ptl": 68.7751,
    "ftv": 68.1448,
}


@pytest.mark.parametrize("options", [{"size": 1}, {"criterion": "gic"}])
def test_trim32(options, data_folder):
    X = pd.read_csv(data_folder / "trim32.csv")
    y = X.pop("y")
    pipeline = make_pipeline(NaturalSplines(), GroupSplicingRegressor(5, **options)).fit(X, y)
    assert X.columns[pipeline[-1].selected_groups_].tolist() == ["1373534_at"]
    assert pipeline.score(X, y) == pytest.approx(0.712, abs=5e-4)


def test_birthwt_is_optimal_at_every_size(data_folder):
    data = pd.read_csv(data_folder / "birthwt.csv")
    features, groups = pd.read_csv(data_folder / "birthwt.groups.tsv", sep="\t").T.to_numpy()
    X, y = data[features], data["bwt"]
    path = sgsplicing(X, y, groups).path
    assert GroupSplicingRegressor(groups, max_size=8).fit(X, y).path_["groups"][1] == ("ui",)
    for size, rss in enumerate(BIRTHWT.values(), 1):
        fixed = GroupSplicingRegressor(groups, size=size).fit(X, y).path_
        for fits in (path, fixed, gsplicing(X, y, groups, size).path):
            row = fits.set_index("size").loc[size]
            assert set(row["groups"]) == set(list(BIRTHWT)[:size])
            assert 2 * len(y) * row["loss"] == pytest.approx(rss, abs=1e-4)


@pytest.mark.parametrize(("trait", "floor"), [("CD8", 0.33), ("MCH", 0.16)])
def test_mice_held_out(trait, floor, data_folder):
    windows, (X, y), test = split_mice(data_folder, trait)
    model = GroupSplicingRegressor(windows, effects="all", mixed=False).fit(X, y)
    assert model.score(*test) >= floor
    assert trait != "CD8" or model.selected_groups_[0].startswith("17:")
    dense = GroupSplicingRegressor(windows, effects="all", mixed=False).fit(X.to_numpy(), y)
    assert dense.selected_groups_.tolist() == model.selected_groups_.tolist()
    np.testing.assert_allclose(dense.coef_, model.coef_, atol=1e-6)


def test_mice_from_the_command_line(data_folder, tmp_path):
    gsplice(f"fit --bfile {data_folder}/mouse_hs1940 --window-variants 10 --out {tmp_path}/m")
    first = table(tmp_path / "m.groups.tsv").iloc[0]
    assert first["chrom"] == "17"
    assert 33e6 < first["start"] < 35e6
