"""The evidence that the command writes, and that Python gives the same."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score
from sklearn.pipeline import make_pipeline

from gsplice_gpu import (
    GroupSplicingClassifier,
    GroupSplicingRegressor,
    credible_sets,
    grouping,
    io,
    plot,
    variant_tests,
)
from gsplice_gpu.fitting.evidence import Fitted
from gsplice_gpu.inference.credible_sets import CredibleMember
from gsplice_gpu.preprocessing import NaturalSplines
from tests.support.data import imputed, write_plink
from tests.support.study import gsplice, refused, table


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("cases", [False, True])
def test_python_and_the_command_agree(cases, mixed, study, rng):
    study.calls[:, 27] = study.calls[:, 12]
    y = (study.y + rng.logistic(0, 0.3, 201) > 0.2) + 1 if cases else study.y
    write_plink(Path("s"), study.calls, y)
    study.write("c.tsv", study.covariates)
    study.fit("--covar c.tsv --credible-sets --effects auto" + " --mixed" * mixed)
    X, covariates = io.read_plink("s"), study.covariates[["age", "site"]]
    estimator = GroupSplicingClassifier if cases else GroupSplicingRegressor
    model = estimator(grouping.windows(X.variants, count=5), mixed=mixed).fit(
        X, y, None, covariates
    )
    sets = credible_sets(model, X, y, covariates=covariates)
    assert {"rs12", "rs27"} <= set(sets["lead"])
    for name, ours in (
        ("groups", model.summary()),
        ("tests", model.group_tests()),
        ("credible", sets),
    ):
        theirs = table(f"out.{name}.tsv")[ours.columns]
        pd.testing.assert_frame_equal(theirs, ours, check_dtype=False, rtol=1e-3)
    io.save_model(model, "py.json")
    for name in ("py.json", "out.model.json"):
        gsplice(f"predict --model {name} --bfile s --covar c.tsv --out new")
        expected = (
            model.predict_proba(X, covariates)[:, 1] if cases else model.predict(X, covariates)
        )
        np.testing.assert_allclose(table("new.pred.tsv")["prediction"], expected, atol=1e-5)
    ours, theirs = (json.loads(Path(name).read_text()) for name in ("py.json", "out.model.json"))
    assert ours["parameters"] == theirs["parameters"]
    assert ours["groups"][0].keys() == theirs["groups"][0].keys()


def test_regions_from_python_have_the_commands_labels(study):
    Path("g.txt").write_text("1 12000 14000 A\n1 42000 42000 B\n1 1 30000 C\n1 50000 60000 D\n")
    Path("s.gmt").write_text("both\t\tA\tB\nother\t\tC\tD\n")
    X = io.read_plink("s")
    for flags, options in (("", {}), ("--gene-sets s.gmt", {"sets": "s.gmt"})):
        weights = study.fit(f"{flags} --effects auto", groups="--regions g.txt --flank-kb 1")
        groups = grouping.regions(X.variants, "g.txt", flank_kb=1, **options)
        model = GroupSplicingRegressor(groups).fit(X, study.y)
        assert model.selected_groups_.tolist() == table("out.groups.tsv")["group"].tolist()
        np.testing.assert_allclose(weights, model.coef_[model.coef_ != 0])
    with pytest.raises(ValueError, match="one of count and kb"):
        grouping.windows(X.variants)


@pytest.mark.parametrize("kind", ["array", "categories", "splines"])
def test_saved_matrix_models_go_to_predict(kind, study, rng):
    frame = pd.DataFrame(rng.standard_normal((201, 3)).round(3), columns=["V1", "V2", "V3"])
    site, age = study.covariates["site"], study.covariates[["age"]]
    y = frame["V2"] + np.sin(2 * frame["V3"]) + (site == "west") + rng.normal(0, 0.2, 201)
    study.write("m.tsv", pd.concat([study.ids, frame, site], axis=1))
    study.write("c.tsv", study.covariates[["FID", "IID", "age"]])
    if kind == "splines":
        model = make_pipeline(NaturalSplines(), GroupSplicingRegressor(5)).fit(frame, y)
        expected = model.predict(frame)
    else:
        X = frame.to_numpy() if kind == "array" else frame.assign(site=site)
        model = GroupSplicingRegressor().fit(X, y, covariates=age)
        expected = model.predict(X, age)
    io.save_model(model, "m.json")
    gsplice("predict --model m.json --matrix m.tsv --covar c.tsv --out new")
    np.testing.assert_allclose(table("new.pred.tsv")["prediction"], expected)
    with pytest.raises(ValueError, match="must be a fitted"):
        io.save_model(GroupSplicingRegressor(), "m.json")


def test_annotation(study):
    genes = "chr1 11200 11300 =BETWEEN\nchr1 5 10999 BEFORE\nchr1 15000 99000 LONG\n2 1 99000 FAR\n"
    Path("g.txt").write_text(genes)
    study.fit("--annotate g.txt")
    assert table("out.groups.tsv")["genes"].tolist() == ["'=BETWEEN,LONG", "LONG"]
    Path("g.txt").write_text("7 1 9 A\n")
    assert "no gene on the chromosomes '1'" in refused(
        "fit --bfile s --window-kb 5 --annotate g.txt --out x"
    )


@pytest.mark.parametrize("cases", [False, True])
def test_held_out_accuracy(cases, study, rng):
    age = study.covariates[["age"]]
    y = study.y + 0.05 * (age["age"] - 50) + rng.logistic(0, 0.3, 201)
    traits = study.ids.assign(other=1, y=np.where(y > 0, "case", "control") if cases else y)
    study.write("train.tsv", traits[:130])
    study.write("test.tsv", traits[130:])
    study.write("c.tsv", study.covariates[["FID", "IID", "age"]])
    study.fit("--pheno train.tsv --pheno-name y --covar c.tsv")
    printed = gsplice(
        "predict --model out.model.json --bfile s --covar c.tsv --pheno test.tsv --out t"
    )
    y, age, predicted = y[130:], age[130:], table("t.pred.tsv")["prediction"][130:]
    if cases:
        alone = LogisticRegression().fit(age, y > 0).decision_function(age)
        expected = [roc_auc_score(y > 0, values) for values in (predicted, alone)]
    else:
        expected = [r2_score(y, predicted), LinearRegression().fit(age, y).score(age, y)]
    assert table("t.accuracy.tsv").iloc[0, 2:5].tolist() == pytest.approx([71, *expected])
    row, score = table("t.accuracy.tsv").iloc[0], table("t.pred.tsv")["genetic_score"][130:]
    assert row["gain_lower"] < row["gain"] == pytest.approx(expected[0] - expected[1])
    assert row["model_lower"] < row["model"] < row["model_upper"]
    law, y = (sm.Logit, 1 * (y > 0)) if cases else (sm.OLS, y)
    eta = table("t.pred.tsv")["log_odds"][130:] if cases else predicted
    per_sd = "odds_ratio_per_sd" if cases else "effect_per_sd"
    for name, columns in ((per_sd, [age, score / score.std(ddof=0)]), ("calibration_slope", [eta])):
        fit = law(np.asarray(y), sm.add_constant(np.column_stack(columns))).fit()
        theirs = fit.params[-1] + np.array([0, -1.96, 1.96]) * fit.bse[-1]
        ours = row[[name, f"{name}_lower", f"{name}_upper"]].to_numpy(float)
        np.testing.assert_allclose(np.log(ours) if "ratio_" in name else ours, theirs, rtol=0.01)
    gsplice("predict --model out.model.json --bfile s --pheno test.tsv --out t")
    alone = roc_auc_score(y, score) if cases else np.corrcoef(y, score)[0, 1] ** 2
    assert table("t.accuracy.tsv")["model"][0] == pytest.approx(alone)
    assert f"{expected[0]:.3f} for the model and {expected[1]:.3f} for the covariates" in printed


def test_each_member_of_a_set_is_described_and_plotted(study):
    study.calls[:, 13] = study.calls[:, 12]
    write_plink(Path("s"), study.calls, study.y)
    Path("g.txt").write_text("1 100 11500 <LEFT>\n1 13500 30000 LONG\n1 13900 14100 SHORT\n")
    study.fit("--annotate g.txt --report --effects sparse")
    sets, dense = table("out.credible.tsv").set_index("lead"), imputed(study.calls)
    columns, leads = (own.str[2:].astype(int) for own in (sets.index, sets["signal_lead"]))
    np.testing.assert_allclose(sets["r2"], np.corrcoef(dense.T)[columns, leads] ** 2, atol=1e-4)
    np.testing.assert_allclose(sets["lead_frequency"], dense[:, columns].mean(axis=0) / 2)
    assert sets["lead_pos"].tolist() == (1000 * (columns + 1)).tolist()
    assert sets.loc[
        ["rs12", "rs13", "rs41"], ["nearest_gene", "gene_distance"]
    ].to_numpy().tolist() == [["LONG", 500], ["SHORT", 0], ["LONG", 12000]]
    page = Path("out.report.html").read_text("utf-8")
    assert page.index("<img") < page.index("<table")
    assert page.count("<svg") == 2 == page.count("&lt;LEFT&gt;</text>")
    assert all(f">{chance:.1%}<" in page for chance in sets["probability"])
    for name in ("manhattan", "qq", "loci"):
        assert Path(f"out.{name}.pdf").read_bytes().startswith(b"%PDF")

    model = GroupSplicingRegressor(5).fit(X := io.read_plink("s"), study.y)
    ax = plot.locus(model, X, study.y, "rs41", genes="g.txt", kb=20, ax=Figure().add_subplot())
    megabases, heights = ax.collections[0].get_offsets().T
    expected = variant_tests(model, X, study.y).set_index("base_pair_location")["minus_log10_p"]
    np.testing.assert_allclose(heights, expected[np.rint(1e6 * megabases)])
    assert (len(heights), megabases[-1], [text.get_text() for text in ax.texts]) == (
        39,
        0.042,
        ["LONG"],
    )
    with pytest.raises(ValueError, match="no signal 'rs0'"):
        plot.locus(model, X, study.y, "rs0")


def test_an_odds_ratio_too_large_for_a_float_is_left_empty(rng, tmp_path):
    X = rng.standard_normal((400, 6))
    model = GroupSplicingClassifier().fit(1e-5 * X, X[:, 1] + rng.logistic(size=400) > 0)
    io.save_model(model, tmp_path / "m.json")
    assert io.load_model(tmp_path / "m.json").groups["lead_odds_ratio"].isna().tolist() == [True]


def test_a_group_that_its_own_set_lacks_is_flagged(study):
    model = GroupSplicingRegressor(5).fit(X := io.read_plink("s"), study.y)
    members = [CredibleMember(2, 3, 1.0, 15, 12), CredibleMember(8, 8, 1.0, 41, 41)]
    sets = Fitted(model._result, None, None, X).credible_table(members, list)
    assert sets["signal_in_set"].tolist() == [False, True]


def test_a_log_is_plain_and_has_times_groups_and_the_fit(study):
    study.fit()
    assert not re.search("[\r\x1b█]|it/s", study.output)
    text = Path("out.log").read_text()
    assert re.search(r"^\d\d:\d\d:\d\d 201 samples are used", text, re.MULTILINE)
    for part in ("1:11000-15000", "rs12", "in-sample", "rank: how many", "Finished in"):
        assert part in text


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.slow
def test_the_report_fits_a_phone(study):
    Path("g.txt").write_text(f"1 11000 15000 {'LONG_NAME' * 9}\n1 41000 45000 B\n1 1 9000 C\n")
    study.fit("--report --annotate g.txt", groups="--regions g.txt")
    measure = """
        const page = document.querySelector('iframe').contentDocument, image = page.images[0];
        const cell = [...page.querySelectorAll('th')].find(th => th.textContent == 'Importance');
        document.body.textContent = JSON.stringify([page.documentElement.scrollWidth,
            cell.getBoundingClientRect().right, image.currentSrc != image.src])"""
    frame = "<iframe src='out.report.html' style='width:390px;border:0'></iframe>"
    Path("phone.html").write_text(f"<body>{frame}<script>onload = () => {{{measure}}}</script>")
    flags = ["--headless", "--no-sandbox", "--allow-file-access-from-files", "--dump-dom"]
    flags += ["--disable-background-networking", f"--user-data-dir={study.folder / 'profile'}"]
    command = ["chromium", *flags, Path("phone.html").resolve().as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=90).stdout
    width, right, narrow_plots = json.loads(re.search(r"\[.*\]", shown)[0])
    assert 200 < right <= width <= 390
    assert narrow_plots
