"""`--mixed` and `--grm`, with plink2 as the writer of kinships and the judge of scores."""

import gzip
import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.io import load_model, read_plink
from gsplice_gpu.io.genotypes.kinship import KinshipFile
from tests.support.data import write_plink
from tests.support.mixed import kinship_of, polygenic, siblings
from tests.support.study import gsplice, needs_plink2, plink2, refused, table

N = 160
RNG = np.random.default_rng(0)
X, PEDIGREE = siblings(RNG, N, 200)
Y = (polygenic(RNG, X, RNG.standard_normal(N), 0.6) + 1.5 * X[:, 52]).round(5)
FIT = "fit --bfile s --window-variants 5 --out out --effects all"


@pytest.fixture(autouse=True)
def families(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_plink(tmp_path / "s", X, Y)


def write_sparse(order=range(N)):
    lower = sparse.tril(PEDIGREE[order, :][:, order]).tocoo()
    lines = zip(lower.row, lower.col, lower.data, strict=True)
    Path("k.grm.sp").write_text("".join(f"{i}\t{j}\t{value}\n" for i, j, value in lines))
    Path("k.grm.id").write_text("".join(f"F{i}\tI{i}\n" for i in order))


def test_the_command_is_the_python_fit():
    output = gsplice(f"{FIT} --mixed --report")
    model = GroupSplicingRegressor(5, mixed=True).fit(X, Y)
    for text in (output, Path("out.log").read_text(), Path("out.report.html").read_text()):
        assert re.search(rf"eritability.{{1,12}}{model.heritability_:.3f}", text)
    weights = table("out.coef.tsv")
    np.testing.assert_allclose(weights["weight"], model.coef_ + model.background_coef_, atol=1e-6)
    np.testing.assert_allclose(weights["background"], model.background_coef_, atol=1e-6)
    saved = load_model("out.model.json")
    assert saved.heritability == pytest.approx(model.heritability_)
    np.testing.assert_allclose(saved.predict(read_plink("s")), model.predict(X), atol=1e-6)
    with pytest.raises(ValueError, match="5 of the 5 variants in the model's groups are absent"):
        saved.predict(read_plink("s")[:, np.arange(200) // 5 != 10])


@needs_plink2
def test_plink2_scores_the_background_of_variants_in_no_group_too():
    Path("genes.txt").write_text("1 51000 55000 one\n1 90000 99000 two\n")
    gsplice("fit --bfile s --regions genes.txt --mixed --out out")
    gsplice("predict --bfile s --model out.model.json --out out")
    plink2("--bfile s --score out.coef.tsv 1 2 3 header cols=+scoresums --out p")
    assert len(table("out.coef.tsv")) == 200
    ours = table("out.pred.tsv")["prediction"] - load_model("out.model.json").intercept
    np.testing.assert_allclose(table("p.sscore")["SCORE1_SUM"], ours, atol=1e-4)


def test_a_matrix_with_splines():
    values = np.column_stack([Y, X[:, 40:60] + RNG.normal(0, 0.1, (N, 20))])
    header = ",".join(["y", *(f"x{j}" for j in range(20))])
    np.savetxt("m.csv", values, delimiter=",", header=header, comments="")
    gsplice("fit --matrix m.csv --pheno-name y --splines 3 --mixed --out out")
    gsplice("predict --matrix m.csv --model out.model.json --out out")
    assert len(table("out.coef.tsv")) == 60
    assert np.corrcoef(table("out.pred.tsv")["prediction"], Y)[0, 1] > 0.7


@needs_plink2
@pytest.mark.parametrize(
    "flag",
    [
        "grm-bin",
        "grm-list",
        "rel",
        "rel square",
        "rel square0",
        "rel bin",
        "rel bin4",
        "rel triangle bin",
        "rel triangle bin4",
    ],
)
def test_plink2s_kinships_are_joined_on_ids(flag):
    order = RNG.permutation(N)[:120]
    write_plink(Path("some"), X[order], ids=[(f"F{i}", f"I{i}") for i in order])
    plink2(f"--bfile some --make-{flag} --out k")
    file = KinshipFile("k")
    rows = file.rows_for(read_plink("s").samples)
    calls = X[np.sort(order)]
    frequency = calls.mean(axis=0) / 2
    Z = (calls - 2 * frequency) / np.sqrt(2 * frequency * (1 - frequency))
    np.testing.assert_allclose(file.read(rows[rows >= 0]), Z @ Z.T / 200, atol=1e-5)


def test_a_sparse_kinship_gives_the_groups_alone():
    write_sparse(order := RNG.permutation(N)[:150])
    output, rows = gsplice(f"{FIT} --grm k"), np.sort(order)
    assert "10 more samples are left out" in output
    assert "groups alone" in output
    model = GroupSplicingRegressor(5).fit(X[rows], Y[rows], kinship=PEDIGREE[rows, :][:, rows])
    np.testing.assert_allclose(table("out.coef.tsv")["weight"], model.coef_[50:55], atol=1e-6)
    assert json.loads(Path("out.model.json").read_text())["parameters"]["mixed"]
    gsplice("stability --bfile s --window-variants 5 --grm k.grm.sp --resamples 2 --out out")
    assert table("out.stability.tsv")["start"][0] == 51000


def test_gemmas_matrix_is_matched_by_order():
    np.savetxt("k.sXX.txt.gz", kinship_of(X), "%.10g", "\t")
    write_plink(Path("s"), X, np.where(np.arange(N) < 9, -9, Y))
    assert "row order" in gsplice(f"{FIT} --grm k.sXX.txt.gz")
    model = GroupSplicingRegressor(5).fit(X[9:], Y[9:], kinship=kinship_of(X)[9:, 9:])
    assert load_model("out.model.json").heritability == pytest.approx(model.heritability_, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("k.grm.bin", bytes(400), "400 bytes.*160 samples.*truncated"),
        ("k.grm.sp", b"0 0 1\n160 3 0.5\n", "names the sample 160.*from 0 to 159"),
        ("k.grm.sp", b"0 0 1\n", "no diagonal entry for 'I1'"),
        ("k.grm.sp", b"0 0 1\n0 0 1\n", "twice"),
        ("k.grm.sp", b"F1 F2 0.5\n", "3 numbers on a line"),
        ("k.grm.sp", b"", "3 finite numbers"),
        ("k.grm.gz", gzip.compress(b"0 0 9 1\n"), "from 1 to 160"),
        ("k.txt", b"1 0\n0 1\n", "has 2 rows and the data 160"),
        ("k.txt", b"1 0\n" * N, "layout of this kinship is not recognised"),
        ("k.rel", b"1\n", "k.rel.id does not exist"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_kinship_files(name, content, message):
    write_sparse()
    Path(name).write_bytes(content)
    assert re.search(message, refused(f"{FIT} --grm {name}"))


def test_unclear_requests():
    assert "does not exist" in refused(f"{FIT} --grm k")
    write_sparse()
    Path("k.grm.bin").touch()
    assert "could mean k.grm.bin or k.grm.sp" in refused(f"{FIT} --grm k")
    assert "--grm cannot be used on Dask" in refused(f"{FIT} --grm k.grm.sp --workers 2")
