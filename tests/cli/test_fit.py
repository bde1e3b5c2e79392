import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.io import output, read_plink
from tests.support.data import imputed, least_squares, write_plink
from tests.support.study import gsplice, refused, table

ACTIVE = [*range(10, 15), *range(40, 45)]


def test_outputs_match_least_squares(study):
    weights = study.fit()
    expected = least_squares(study.dense[:, ACTIVE], study.y)
    np.testing.assert_allclose(weights[[f"rs{j}" for j in ACTIVE]], expected[1:])
    assert json.loads(Path("out.model.json").read_text())["intercept"] == pytest.approx(expected[0])
    first = table("out.groups.tsv").iloc[0]
    assert first.iloc[:6].tolist() == ["1:11000-15000", "1", 11000, 15000, 5, 5]
    assert table("out.coef.tsv").columns[:3].tolist() == ["id", "effect_allele", "weight"]
    assert table("out.path.tsv")["groups"][1] == "1:11000-15000"
    assert "201 samples are used" in Path("out.log").read_text()


def test_phenotypes_and_covariates_are_joined_by_id(study):
    pheno = study.ids.assign(y=study.y.astype(object), other=1)
    pheno.loc[:3, "y"] = ["NA", "nan", "", "-9"]
    extra = pd.DataFrame({"FID": ["F9", "X"], "IID": ["X", "I9"], "y": 100, "other": 1})
    study.write(
        "p.tsv", pd.concat([pheno.drop(index=[4, 5]), extra]).sample(frac=1, random_state=0)
    )
    study.covariates.loc[6, "age"], study.covariates.loc[7, "site"] = -9, None
    study.write("c.tsv", study.covariates[::-1])
    weights = study.fit("--pheno p.tsv --pheno-name y --covar c.tsv --covar-name site,age")
    known = study.covariates[8:]
    columns = [
        imputed(study.calls[8:])[:, ACTIVE],
        known["age"],
        known["site"] == "south",
        known["site"] == "west",
    ]
    np.testing.assert_allclose(weights, least_squares(np.column_stack(columns), study.y[8:])[1:11])
    assert (
        "199 samples matched on FID and IID; 2 of the data are absent from it, and 2 of"
        in study.output
    )
    assert "193 samples are used; 6 have a missing phenotype, and 2 more a missing" in study.output
    stored = json.loads(Path("out.model.json").read_text())["covariates"]
    assert [c["levels"] for c in stored] == [["north", "south", "west"], None]


@pytest.mark.parametrize(
    "header", ["#FID IID y", "FID IID y", "#IID y", "IID y", "sample y", "FID IID", "IID"]
)
def test_every_header_and_none(header, study):
    expected = study.fit()
    frame = study.ids.assign(y=study.y).iloc[::-1, int("FID" not in header) :]
    study.write("p.txt", frame, sep=" ", header=header.split() if "y" in header else False)
    pd.testing.assert_series_equal(study.fit("--pheno p.txt"), expected)


def test_ids_are_text_and_families_stay_apart(study):
    expected = study.fit()
    ids = [
        ("A", "007"),
        ("B", "007"),
        ("A", "7"),
        ("A", "NA12878"),
        ("NA", "NA"),
        ("A", "1e3"),
        ("A", "1000"),
    ]
    ids += [("C", str(i)) for i in range(2000, 2194)]
    write_plink(study.folder / "t", study.calls, ids=ids)
    frame = pd.DataFrame(ids, columns=["FID", "IID"]).assign(y=study.y)[::-1]
    study.write("p.tsv", frame)
    pd.testing.assert_series_equal(study.fit("--pheno p.tsv", "--bfile t"), expected)
    study.write("p.tsv", frame[["IID", "y"]].drop(index=0))
    message = refused("fit --bfile t --pheno p.tsv --window-kb 5 --out x")
    assert "Duplicated sample ID in the data: '007'" in message


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (
            lambda f: f.assign(IID=f["IID"] + "x"),
            ["No sample IDs in common", "'F0 I0x'", "'F0 I0'"],
        ),
        (
            lambda f: pd.concat([f, f[5:6]]),
            ["Duplicated sample ID in p.tsv: 'F5 I5'", "the data have"],
        ),
        (lambda f: f.assign(z=1), ["'y', 'z'", "--pheno-name"]),
        (lambda f: f.assign(y=-9), ["missing for every sample"]),
        (
            lambda f: f.assign(y=["1.2 kg", *f["y"][1:]]),
            ["line 2, column 'y': '1.2 kg' is not a number"],
        ),
        (lambda f: f.assign(y=["a", "b", "c"] * 67), ["3 values"]),
    ],
)
def test_bad_phenotype_tables(change, expected, study):
    study.write("p.tsv", change(study.ids.assign(y=study.y)))
    message = refused("fit --bfile s --pheno p.tsv --window-variants 5 --out x")
    assert all(part in message for part in expected), message


@pytest.mark.parametrize(
    "labels", [(1, 2), (0, 1), ("control", "Case"), ("unaffected", "affected")]
)
def test_case_control_codings(labels, study):
    cases = study.y + np.random.default_rng(1).logistic(0, 0.3, 201) > 0.2
    study.write("p.tsv", study.ids.assign(sick=np.array(labels)[cases.astype(int)]))
    for flags, estimator in (
        ("", GroupSplicingClassifier),
        ("--family gaussian", GroupSplicingRegressor),
    ):
        weights = study.fit(f"--pheno p.tsv {flags}")
        expected = estimator(5).fit(study.dense, cases).coef_
        np.testing.assert_allclose(weights, expected[expected != 0], atol=1e-6)
    gsplice("fit --bfile s --pheno p.tsv --window-variants 5 --out out")
    assert (
        f"{labels[0]} as control and {str(labels[1]).lower()} as case"
        in Path("out.log").read_text()
    )


def test_zero_one_two_is_a_score_in_a_table_and_case_control_in_a_fam(study):
    score = np.digitize(study.y + np.random.default_rng(1).logistic(0, 0.4, 201), [-0.6, 0.4])
    study.write("p.tsv", study.ids.assign(y=score))
    write_plink(study.folder / "t", study.calls, score)
    assert "give --family gaussian" in refused("fit --bfile s --pheno p.tsv --out out")
    as_score = study.fit("--pheno p.tsv --family gaussian")
    as_binary = study.fit("--size 1", source="--bfile t")
    assert "0 is read as missing" in study.output
    assert f"{np.count_nonzero(score)} samples are used" in study.output
    np.testing.assert_allclose(study.fit("--pheno p.tsv --family binomial --size 1"), as_binary)
    np.testing.assert_allclose(study.fit("--family gaussian", source="--bfile t"), as_score)


def test_estimator_options_reach_the_estimator(study):
    flags = "--criterion cv --cv 3 --ridge 0.1 --max-size 6 --no-intercept --threads 1"
    weights = study.fit(f"{flags} --always-include 1:1000-5000")
    options = {"criterion": "cv", "cv": 3, "ridge": 0.1, "max_size": 6, "fit_intercept": False}
    model = GroupSplicingRegressor(5, always_include=[0], effects="all", **options)
    model.fit(read_plink("s"), study.y)
    np.testing.assert_allclose(weights, model.coef_[model.coef_ != 0])


def test_overlapping_genes_and_hostile_names(study):
    Path("g.txt").write_text(
        "chr1 11000 15000 =SUM(A1)\n1 14000 20000 B\n1 42000 42000 <b>\n2 1 9 none\n"
    )
    study.fit("--report", groups="--regions g.txt")
    assert table("out.groups.tsv")["group"].tolist() == ["'=SUM(A1)", "<b>"]
    for name in ("out.groups.tsv", "out.coef.tsv", "out.path.tsv"):
        assert not any(cell.startswith("=") for cell in Path(name).read_text().split())
    assert "11 in groups, 2 of them in several; 49 in none" in study.output
    assert "1 region holds no variant" in study.output
    page = Path("out.report.html").read_text()
    assert "<td>&lt;b&gt;</td>" in page
    assert "<td>=SUM(A1)</td>" in page
    assert page.count("src=") == page.count("src='data:image/png") == page.count("<svg") == 2
    assert "href" not in page


def test_an_empty_model_has_all_its_outputs(study):
    assert study.fit("--size 0 --report").empty
    gsplice("predict --model out.model.json --bfile s --out new")
    np.testing.assert_allclose(table("new.pred.tsv")["prediction"], study.y.mean())


def test_one_fileset_per_chromosome(study):
    expected, order = study.fit(groups="--window-variants 15"), np.arange(201)[::-1]
    bim = [(str(2 + 8 * (j // 30)), f"rs{j}", j + 1, "A", "G") for j in range(60)]
    ids = list(study.ids.itertuples(index=False))
    write_plink(study.folder / "chr2", study.calls[:, :30], study.y, bim[:30])
    write_plink(study.folder / "chr10", study.calls[order, 30:], None, bim[30:], ids[::-1])
    for source in ("--bfile 'chr*'", "--bfile chr2 --bfile chr10.bed"):
        pd.testing.assert_series_equal(study.fit("", source, "--window-variants 15"), expected)
    write_plink(study.folder / "chr3", study.calls[1:, :5], ids=ids[1:])
    output = gsplice("fit --bfile 'chr*' --window-kb 1 --out x")
    assert "(201 in chr2, 200 in chr3). Only the 200" in output
    write_plink(study.folder / "chr3", study.calls[:2, :5], ids=[("a", "a"), ("b", "b")])
    assert "no sample in common" in refused("fit --bfile 'chr*' --window-kb 1 --out x")


def test_a_failed_or_interrupted_run_leaves_earlier_output_whole(study, monkeypatch):
    study.fit()
    before = {path: path.read_bytes() for path in study.folder.iterdir()}
    refused("fit --bfile s --window-variants 5 --size 99 --out out")
    calls = []

    def interrupt(_):
        calls.append(1)
        if len(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(output.os, "fsync", interrupt)
    with pytest.raises(AssertionError, match="Aborted"):
        study.fit("--size 1")
    assert {path: path.read_bytes() for path in study.folder.iterdir()} == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--window-variants 5", "Give one of --bfile"),
        ("--bfile s --window-kb 1 --window-variants 2", "Give only one of --window-variants"),
        ("--bfile nothing --window-kb 1", "nothing.bed does not exist"),
        ("--bfile s --regions nothing.bed", "nothing.bed does not exist"),
        ("--bfile s --regions s.bed", "is a PLINK genotype file"),
        ("--bfile s --window-kb 1 --splines 5", "--splines needs --matrix"),
        ("--bfile s --window-kb 1 --flank-kb 5", "--flank-kb widens --regions"),
        ("--bfile s --window-kb 1 --ridge much", "neither a number nor 'cv'"),
        ("--bfile s --window-kb 1 --always-include X", "'X', which is not a group"),
        ("--bfile s --window-kb 1 --device cuda:99", "cannot be used"),
        ("--bfile s --window-kb 1 --pheno-name bmi", "no column named 'bmi'"),
        ("--bfile s --window-kb 1 --out no/folder", "does not exist"),
        ("--bfile s --window-kb 1 --workers 1 --scheduler 127.0.0.1:1", "not both"),
    ],
)
def test_mistakes_get_one_message(flags, message, study):
    assert message in refused(f"fit {flags}" + " --out x" * ("--out" not in flags))
    assert not list(study.folder.glob("x*"))


def test_a_report_without_matplotlib_is_refused_before_the_fit(study, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in refused("fit --bfile nothing --window-kb 1 --report --out x")


def test_an_input_is_not_overwritten(study):
    Path("x.groups.tsv").write_text("rs12\tg\n")
    assert "overwrite the input" in refused("fit --bfile s --groups x.groups.tsv --out x")


def test_stability(study):
    gsplice("stability --bfile s --window-variants 5 --resamples 6 --out out")
    result = table("out.stability.tsv")
    assert len(result) == 12
    assert set(result["start"][result["frequency"] == 1]) == {11000, 41000}


def test_demo(tmp_path):
    assert "Found 5 of 5 planted genes, and 0 others." in gsplice(f"demo --out {tmp_path}")


def test_devices():
    printed = gsplice("devices")
    assert "genotype kernels: ok" in printed
    assert "dense fit: ok" in printed


def test_help_imports_no_numerics():
    command = [sys.executable, "-X", "importtime", "-m", "gsplice_gpu", "fit", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--window-variants" in result.stdout
    assert "click" in result.stderr
    assert "numpy" not in result.stderr


def test_a_fit_imports_only_what_it_uses(study, monkeypatch, pytestconfig):
    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath), prepend=os.pathsep)
    command = [sys.executable, "-X", "importtime", "-m", "gsplice_gpu", "fit", "--bfile", "s"]
    flags = ["--window-variants", "5", "--device", "cpu", "--quiet", "--out", "out"]
    imported = subprocess.run(command + flags, capture_output=True, text=True, check=True).stderr
    assert " pandas\n" in imported
    needed = [*command[:3], "-c", "import scipy.special"]  # in old releases, it loads scipy.sparse
    unavoidable = subprocess.run(needed, capture_output=True, text=True, check=True).stderr
    for name in (
        "sklearn",
        "matplotlib",
        "tqdm",
        "scipy.sparse",
        "scipy.stats",
        "gsplice_gpu.report",
    ):
        assert f" {name}\n" not in imported or f" {name}\n" in unavoidable


@pytest.mark.parametrize(("flag", "expected"), [("", 0), ("--no-robust", 1)])
def test_an_outlier_selects_its_rare_variant_only_with_no_robust(flag, expected, study):
    calls, y = study.calls.copy(), np.random.default_rng(1).standard_normal(201)
    calls[:, 20], y[0] = np.arange(201) == 0, 12
    write_plink(Path("rare"), calls, y)
    study.fit(flag, source="--bfile rare")
    assert len(table("out.groups.tsv")) == expected
    assert json.loads(Path("out.model.json").read_text())["parameters"]["robust"] == (not flag)
