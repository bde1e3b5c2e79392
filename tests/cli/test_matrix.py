from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.data import least_squares
from tests.support.study import gsplice, refused, table


@pytest.fixture
def frame(study, rng):
    values = pd.DataFrame(rng.standard_normal((201, 8)).round(3), columns=list("abcdefgh"))
    values.loc[0, "c"] = -9  # a number here, unlike in a PLINK table
    return values.assign(
        y=(values["c"] + 2 * values["f"] + 0.2 * rng.standard_normal(201)).round(3)
    )


def test_layouts_agree(frame, study):
    expected = least_squares(frame[["c", "f"]], frame["y"].to_numpy())[1:]
    named = frame.set_index(study.ids["IID"].rename(None))
    study.write("plain.csv", frame, sep=",")
    study.write("bare.csv", frame, sep=",", header=False)
    study.write("r.tsv", named, index=True, index_label=False)
    study.write("wide.tsv", named.drop(columns="y").T, index=True, index_label="gene")
    study.write("p.tsv", study.ids.assign(y=frame["y"])[::-1])
    study.write("y.txt", frame[["y"]])
    np.save("m.npy", frame.to_numpy())
    np.save("x.npy", frame.to_numpy()[:, :-1].T)
    for flags in (
        "plain.csv --pheno-name y",
        "bare.csv --pheno-name V9",
        "r.tsv --pheno-name y",
        "wide.tsv --transposed --pheno p.tsv",
        "m.npy --pheno-name V9",
        "x.npy --transposed --pheno y.txt",
    ):
        np.testing.assert_allclose(study.fit(source=f"--matrix {flags}", groups=""), expected)


@pytest.mark.parametrize("name", ["m.csv", "m.npy"])
def test_rows_without_a_phenotype_are_left_out(name, frame, study):
    frame.loc[[0, 7], "y"] = np.nan
    study.write("m.csv", frame.set_axis([f"V{j}" for j in range(1, 10)], axis=1), sep=",")
    np.save("m.npy", frame.to_numpy())
    kept = frame.dropna()
    weights = study.fit("--pheno-name V9", f"--matrix {name}", "")
    np.testing.assert_allclose(weights, least_squares(kept[["c", "f"]], kept["y"].to_numpy())[1:])


def test_groups_and_covariates_from_the_matrix_itself(frame, study):
    frame["site"] = study.covariates["site"]
    study.write("m.tsv", frame)
    Path("g.gmt").write_text("one\tabout\tb\tc\ty\ntwo\t\td\te\n")
    weights = study.fit("--pheno-name y --covar-name f,site", "--matrix m.tsv", "--groups g.gmt")
    columns = pd.get_dummies(frame[["b", "c", "f", "site"]], drop_first=True).astype(float)
    expected = least_squares(columns, frame["y"].to_numpy())
    np.testing.assert_allclose(weights, expected[1:3])
    gsplice("predict --model out.model.json --matrix m.tsv --out new")
    np.testing.assert_allclose(
        table("new.pred.tsv")["prediction"], expected[0] + columns @ expected[1:]
    )


@pytest.mark.slow
def test_splines_match_the_pipeline(frame, study):
    frame["y"] += np.sin(2 * frame["a"])
    study.write("train.tsv", frame[:150])
    study.write("test.tsv", frame.iloc[150:, ::-1])
    weights = study.fit("--pheno-name y --splines 5 --report", "--matrix train.tsv", "")
    assert weights.index[:2].tolist() == ["a_ns1", "a_ns2"]
    assert "Fitted curves" in Path("out.report.html").read_text()
    gsplice("predict --model out.model.json --matrix test.tsv --out new")
    y = frame.pop("y")
    pipeline = make_pipeline(NaturalSplines(), GroupSplicingRegressor(5)).fit(frame[:150], y[:150])
    np.testing.assert_allclose(table("new.pred.tsv")["prediction"], pipeline.predict(frame[150:]))
    study.write("test.tsv", frame.drop(columns="a"))
    assert "lacks 1 of the model's features: 'a'" in refused(
        "predict --model out.model.json --matrix test.tsv --out new"
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,y\n1,,3\n4,5,6\n2,2,1\n", "'b' is missing or infinite for sample 1"),
        ("a,b,y\n1,2,3\n4,x,6\n", "line 3, column 'b': 'x' is not a number"),
        ("a,b,y\n1,2,3\n4,5\n7,8,9\n", "line 3: 2 fields where other lines have 3"),
        ("a,a,y\n1,2,3\n4,5,6\n", "several features 'a'"),
        ("id,a,y\nu,2,3\nv,5,6\nTotal,7,9\n", "line 4: this is a summary row"),
        ("a,b,y\n", "a header but no rows"),
        ("", "is empty"),
    ],
)
def test_bad_matrices(content, message, study):
    Path("m.csv").write_text(content)
    assert message in refused("fit --matrix m.csv --pheno-name y --out x")
