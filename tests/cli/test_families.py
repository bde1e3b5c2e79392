"""The further families by command, against the estimators."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from gsplice_gpu import io, plot
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.families import ESTIMATORS, planted
from tests.support.study import gsplice, refused, table

FIT = "fit --bfile s --pheno p.txt --window-variants 5 --out o"
FLAGS = {
    "cox": "--pheno-name time --event-name status",
    "poisson": "--pheno-name n --offset-name years",
    "multinomial": "--pheno-name kind",
    "multitask": "--pheno-name a-c",
}


@pytest.fixture
def traits(study):
    rng = np.random.default_rng(4)
    y = {family: planted(family, rng, study.dense, [12, 41]) for family in ESTIMATORS}
    frame = study.ids.assign(
        time=y["cox"].time.round(3),
        status=np.where(y["cox"].event, "Dead", "alive"),
        n=y["poisson"],
        years=rng.normal(0, 0.1, 201).round(3),
        kind=np.array(["=A", "Basal", "LumB"])[y["multinomial"]],
        **dict(zip("abc", y["multitask"].T.round(4), strict=True)),
    )
    study.write("p.txt", frame)
    study.write("c.txt", study.covariates)
    return frame


def in_python(family, frame):
    """y, and the further arguments of `fit`, `predict` and `score`."""
    y = {
        "cox": frame.assign(status=frame["status"] == "Dead")[["status", "time"]],
        "poisson": frame["n"],
        "multinomial": frame["kind"],
        "multitask": frame[["a", "b", "c"]],
    }[family]
    return y, {"offset": frame["years"]} if family == "poisson" else {}


@pytest.mark.parametrize("family", ESTIMATORS)
def test_the_command_is_the_python_fit(family, study, traits):
    gsplice(f"{FIT} --family {family} {FLAGS[family]} --covar c.txt --report")
    X, (y, more) = io.read_plink("s"), in_python(family, traits)
    more["covariates"] = study.covariates[["age", "site"]]
    model = ESTIMATORS[family](5).fit(X, y, **more)
    assert set(model.selected_groups_[:2]) == {2, 8}
    weights = table("o.coef.tsv").set_index("id").filter(like="weight")
    columns = [int(name[2:]) for name in weights.index]
    np.testing.assert_allclose(weights.squeeze(), model.coef_.T[columns], atol=1e-7)
    np.testing.assert_allclose(
        table("o.tests.tsv")["p_value"], model.group_tests()["p_value"], rtol=1e-4
    )
    assert f"{len(model.selected_groups_)} of 12 groups" in Path("o.report.html").read_text()
    io.save_model(model, "py.json")
    expected = getattr(model, "predict_proba", model.predict)(X, **more)
    for path in ("o.model.json", "py.json"):
        gsplice(f"predict --model {path} --bfile s --covar c.txt --pheno p.txt --out new")
        predicted = table("new.pred.tsv").filter(
            regex="^p_" if family == "multinomial" else "^pred"
        )
        # A relative hazard depends on which level of a covariate is the reference.
        shift = np.mean(predicted.squeeze() - expected) if family == "cox" else 0
        np.testing.assert_allclose(predicted.squeeze() - shift, expected, atol=1e-6)
        accuracy = table("new.accuracy.tsv")
        assert accuracy["model"].mean() == pytest.approx(model.score(X, y, **more))
        assert (accuracy["model"] > accuracy["covariates_alone"]).all()
    if family == "cox":
        curves = io.load_model("o.model.json").predict_survival(X, more["covariates"])
        np.testing.assert_allclose(curves, model.predict_survival(X, **more), atol=1e-7)
        assert table("o.baseline.tsv")["time"].tolist() == curves.columns.tolist()
    gsplice(f"stability{FIT[3:]} --family {family} {FLAGS[family]} --resamples 3")
    assert set(table("o.stability.tsv")["start"][:2]) == {11_000, 41_000}


@pytest.mark.parametrize("family", ESTIMATORS)
@pytest.mark.slow
def test_splines_of_a_matrix_that_holds_the_trait(family, study, traits):
    features = pd.DataFrame(
        study.dense[:, [3, 12, 41]] + np.sin(np.arange(603)).reshape(-1, 3) / 9, columns=list("uvw")
    )
    (y, more), frame = in_python(family, traits), traits.assign(**features)
    own = [name for name in traits if name in FLAGS[family].replace("a-c", "a b c").split()]
    study.write("m.tsv", frame[["IID", *own, *features]])
    gsplice(f"fit --matrix m.tsv --splines 2 --family {family} {FLAGS[family]} --report --out o")
    assert table("o.tests.tsv")["group"].tolist() == list("uvw")
    splines = NaturalSplines(2).fit(features)
    model = ESTIMATORS[family](2).fit(splines.transform(features), y, **more)
    expected = getattr(model, "predict_proba", model.predict)(splines.transform(features))
    io.save_model(make_pipeline(splines, model), "py.json")
    for path in ("o.model.json", "py.json"):
        np.testing.assert_allclose(io.load_model(path).predict(features), expected, atol=1e-6)
    assert len(plot.spline(model, splines, "v").lines) == (3 if "multi" in family else 1)


@pytest.mark.parametrize("family", ESTIMATORS)
@pytest.mark.slow
def test_an_empty_model(family, traits):
    gsplice(f"{FIT} --family {family} {FLAGS[family]} --size 0 --report")
    output = gsplice("predict --model o.model.json --bfile s --out new")
    assert table("o.coef.tsv").empty
    assert table("new.pred.tsv").iloc[:, 2:].nunique().max() == 1
    assert ("per unit of exposure" in output) == (family == "poisson")


def test_several_times_each_with_its_event(study, traits):
    study.write(
        "p.txt", traits.assign(late=traits["time"][::-1].to_numpy(), seen=2 - traits.index % 2)
    )
    gsplice(f"{FIT} --family cox --pheno-name time,late --event-name status,seen")
    summary = table("o.traits.tsv")
    assert summary["cases"].tolist() == [(traits["status"] == "Dead").sum(), 101]
    assert summary["selected"].tolist() == [2, 0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--family cox --pheno-name time", "--event-name"),
        ("--family cox --pheno-name a --event-name status", "negative times"),
        ("--family cox --pheno-name time --event-name n", "Code it as 1"),
        ("--family cox --pheno-name time --event-name zero", "no event"),
        ("--family cox --pheno-name time --event-name absent", "no column 'absent'"),
        ("--family multinomial --pheno-name kind --mixed", "not supported for a multinomial"),
        ("--pheno-name time --event-name status", "give --family cox"),
        ("--pheno-name n --offset-name years", "give --family poisson"),
        ("--family poisson --pheno-name a", "negative counts"),
        ("--family poisson --pheno-name kind", "must hold numbers"),
        ("--family multinomial --pheno-name time", "only one sample"),
        ("--pheno-name kind", "--family multinomial"),
        ("--family multitask --pheno-name a,b --credible-sets", "not supported for a multi"),
    ],
)
def test_refusals(flags, message, study, traits):
    study.write("p.txt", traits.assign(zero=0))
    assert message in refused(f"{FIT} {flags}")
