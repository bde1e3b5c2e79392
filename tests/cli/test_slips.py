"""What the commands make of coded answers, misplaced columns and repeated flags."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.study import gsplice, needs_plink2, plink2, refused, table

FIT = "fit --bfile s --window-variants 5"


def test_missing_values(study):
    gaps = np.arange(201) < 9
    ages = study.covariates["age"]
    study.write(
        "p.tsv", study.ids.assign(y=np.where(gaps, np.nan, study.y), age=ages.mask(gaps[::-1]))
    )
    expected = study.fit("--pheno p.tsv --pheno-name y --covar p.tsv")
    coded = study.ids.assign(y=np.where(gaps, -999, study.y), age=ages.mask(gaps[::-1], -1))
    study.write("p.tsv", coded)
    flags = "--pheno p.tsv --pheno-name y --covar-name age"
    assert "--missing-values=-999." in refused(f"{FIT} {flags} --out out")
    assert "age has the value -1 in 9" in refused(f"{FIT} {flags} --missing-values=-999 --out out")
    assert "201 samples are used" in gsplice(f"{FIT} {flags} --missing-values none --out out")
    study.write(
        "p.tsv", coded.assign(age=["No answer" if age == -1 else age for age in coded["age"]])
    )
    found = study.fit(f"{flags} --missing-values '-999,no answer'")
    pd.testing.assert_series_equal(found, expected)
    assert "Warning" not in study.output
    gsplice(
        "predict --bfile s --model out.model.json --pheno p.tsv --out new "
        "--missing-values '-999,No answer'"
    )
    assert table("new.pred.tsv")["prediction"].isna().sum() == 9


def test_missing_values_in_a_matrix_leave_its_features_alone(study):
    frame = pd.DataFrame(study.dense - 1).add_prefix("x").assign(y=np.r_[-1, -1, study.y[2:] + 9])
    study.write("m.tsv", frame)
    assert "199 samples are used" in gsplice(
        "fit --matrix m.tsv --pheno-name y --missing-values -1 --out m"
    )


@pytest.mark.parametrize(("levels", "codes"), [((0, 1), (-1, -3)), ((1, 2), (-1,)), ((0, 1), (9,))])
def test_a_status_with_codes_for_no_answer(levels, codes, study):
    status = np.r_[np.resize(codes, 12), np.where(study.y > 0.3, *levels[::-1])[12:]]
    study.write("p.tsv", study.ids.assign(sick=status))
    study.fit("--pheno p.tsv")
    assert "189 used of 201" in study.output
    assert "case/control, with" in study.output.partition("Warning")[2]
    study.fit("--pheno p.tsv --family gaussian --missing-values none")
    assert "201 used of 201" in study.output


@pytest.mark.parametrize(
    ("name", "words", "unclear"),
    [
        ("event", ("T", "F"), False),
        ("PFS_STATUS", ("1:PROGRESSION", "0:CENSORED"), False),
        ("censored", ("yes", "no"), True),
        ("alive", ("dead", "alive"), False),
    ],
)
def test_event_columns(name, words, unclear, study, rng):
    happened, columns = rng.random(201) < 0.8, study.ids.assign(days=np.exp(-study.y))
    study.write("p.tsv", columns.assign(seen=1 * happened, **{name: np.where(happened, *words)}))
    flags = "--pheno p.tsv --family cox --pheno-name days --event-name"
    expected = study.fit(f"{flags} seen")
    if unclear:
        assert "says the opposite" in refused(f"{FIT} {flags} {name} --out out")
    else:
        pd.testing.assert_series_equal(study.fit(f"{flags} {name}"), expected)


def test_genes_in_another_case_and_chromosomes_with_a_decimal_point(study):
    Path("genes.txt").write_text("1.0 11000 15000 C1orf2\n1.0 41000 45000 Abc\n1.0 1 9000 ABC\n")
    Path("sets.gmt").write_text("one\t.\tC1ORF2\ntwo\t.\tabc\tAbc\n")
    study.fit("--gene-sets sets.gmt", groups="--regions genes.txt")
    assert table("out.tests.tsv")["size"].tolist() == [5, 5]
    assert "1 gene is not in the regions: 'abc'" in study.output
    study.fit("--always-include C1ORF2", groups="--regions genes.txt")
    assert table("out.groups.tsv").set_index("group")["always_included"]["C1orf2"]


@needs_plink2
@pytest.mark.parametrize(("name", "flag"), [("r.txt", "bed1"), ("r.bed", "bed0")])
def test_exclude_regions_as_plink2_does(name, flag, study):
    Path(name).write_text(
        "chr1 3000 20000 a\nchr1 5000 7000 b\nchr1 50000 50000 c\nchr2 1 99999 d\n"
    )
    Path("p.txt").write_text(
        Path(name)
        .read_text()
        .replace("chr1 50000 50000 c\n", "" if flag == "bed0" else "chr1 50000 50000 c\n")
    )
    plink2(f"--bfile s --exclude {flag} p.txt --make-bed --out kept")
    study.fit(f"--exclude-regions {name}", groups="--window-variants 1")
    assert table("out.tests.tsv")["start"].tolist() == np.loadtxt("kept.bim", usecols=3).tolist()


def test_exclude_regions_on_a_chromosome_that_cannot_be_one(study):
    Path("r.txt").write_text("chr1 3000 20000 a\nMHC 1 99999 b\nchr22 1 99999 c\n")
    output = gsplice(f"{FIT} --exclude-regions r.txt --out m")
    assert "names chromosomes that the data lack: 'MHC'." in output


def test_a_flag_with_two_values(study):
    assert "--out is given 2 times" in refused(f"{FIT} --out a --out b")
    gsplice(f"{FIT} --out a --size 1 --size 1")


def test_minus_nine_among_its_neighbours(study):
    change = np.round(5 * study.y) - 6
    study.write("p.tsv", study.ids.assign(change=change))
    assert "--missing-values none" in refused(run := f"{FIT} --pheno p.tsv --out m")
    assert "201 samples are used" in gsplice(f"{run} --missing-values none")
    assert f"{(change != -9).sum()} samples are used" in gsplice(f"{run} --missing-values=-9")


def test_a_run_replaces_our_own_earlier_results_and_nothing_else(study):
    def left():
        return {path.name for path in Path().glob("m.*")} - {"m.baseline.tsv"}

    study.write("p.tsv", study.ids.assign(a=study.y, b=-study.y, c=2 * study.y))
    Path("m.baseline.tsv").write_text("the user's own")
    gsplice(f"{FIT} --out m")
    plain = left()
    gsplice(f"{FIT} --credible-sets --out m")
    refused(f"{FIT} --size 99 --out m")
    assert left() == plain | {"m.credible.tsv"}
    gsplice(f"{FIT} --pheno p.tsv --pheno-name all --out {Path.cwd()}/m")
    assert left() & plain == {"m.log"}
    os.utime("m.c.coef.tsv", (2**32, 2**32))  # edited since
    gsplice(f"{FIT} --pheno p.tsv --pheno-name a,b --out m")
    assert {name for name in left() if name.startswith("m.c")} == {"m.c.coef.tsv"}
    assert {"m.a.coef.tsv", "m.b.log"} < left()
    gsplice(f"{FIT} --out m")
    assert left() == plain | {"m.c.coef.tsv"}
    assert Path("m.baseline.tsv").read_text() == "the user's own"
