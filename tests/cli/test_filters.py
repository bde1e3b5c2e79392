"""The filters against plink2's own lists."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support.data import write_plink
from tests.support.study import gsplice, needs_plink2, plink2, refused, table


@pytest.fixture
def study(study):
    rng = np.random.default_rng(1)
    study.calls[:, 50:56] = rng.binomial(2, 0.012, (201, 6))
    study.calls[:25, 3] = np.nan
    bim = [(["1", "2", "3", "X"][j // 15], f"rs{j}", 1000 * (j + 1), "A", "G") for j in range(60)]
    write_plink(study.folder / "s", study.calls, study.y, bim)
    Path("s.fam").write_text(
        Path("s.fam").read_text().replace(" 0 0 1 ", " 0 0 2 ")
    )  # X is diploid
    study.write("a.txt", study.ids[:90], header=False)
    study.write("b.txt", study.ids[70:160].rename(columns={"FID": "#FID"}).assign(note="x"))
    Path("v.txt").write_text(" ".join(f"rs{j}" for j in range(5, 45)) + "\nrs59\nunknown\n")
    Path("w.txt").write_text("rs12\nrs20\n")
    return study


@needs_plink2
@pytest.mark.parametrize(
    "flags",
    [
        "--keep a.txt b.txt",
        "--keep b.txt --remove a.txt --extract v.txt --exclude w.txt",
        "--chr 1,3-23",
        "--chr chr2,X --maf",
        "--keep a.txt --geno --mac 4",
        "--remove a.txt --geno 0.05 --maf 0.2",
    ],
)
def test_a_filtered_fit_is_that_of_plink2s_filtered_files(flags, study):
    plink2(f"--bfile s {flags} --make-bed --out f")
    gsplice("fit --bfile f --window-variants 1 --out theirs")
    output = gsplice(
        f"fit --bfile s {flags.replace('t b.', 't --keep b.')} --window-variants 1 --out ours"
    )
    for name in ("tests", "coef"):
        pd.testing.assert_frame_equal(table(f"ours.{name}.tsv"), table(f"theirs.{name}.tsv"))
    counts = [len(Path(f"f.{suffix}").read_text().splitlines()) for suffix in ("fam", "bim")]
    assert counts != [201, 60]
    assert all(f"and {count} remain" in output for count in counts if count not in (201, 60))


@needs_plink2
@pytest.mark.parametrize("flag", ["--maf 0.25", "--mac 75"])
def test_a_male_has_one_allele_on_x(flag, study):
    rng, male = np.random.default_rng(2), np.arange(201) < 100
    calls = np.where(male[:, None], 2, 1) * rng.binomial(2 - male[:, None], 0.25, (201, 60))
    write_plink(Path("s"), calls, study.y, [("X", f"rs{j}", j + 1, "A", "G") for j in range(60)])
    fam = [f"F{i} I{i} 0 0 {2 - own} {study.y[i]}\n" for i, own in enumerate(male)]
    Path("s.fam").write_text("".join(fam))
    plink2(f"--bfile s {flag} --make-just-bim --out f")
    gsplice(f"fit --bfile s {flag} --window-variants 1 --out o")
    theirs = pd.read_csv("f.bim", sep="\t", header=None)[3].tolist()
    assert table("o.tests.tsv")["start"].tolist() == theirs
    assert 10 < len(theirs) < 50


def test_listed_samples_that_the_data_lack_are_counted(study):
    command = "fit --bfile s --window-variants 5 --keep a.txt --out o"
    assert "the data lack" not in gsplice(command)
    Path("a.txt").write_text(Path("a.txt").read_text() + "F x1\nF x2\nF x2\n")
    assert "a.txt names 2 samples that the data lack" in gsplice(command)


@pytest.mark.parametrize("kernels", [False, True])
def test_frequencies_are_of_the_analysed_samples(kernels, study, request):
    if kernels:
        request.getfixturevalue("compiled")
    study.write("p.txt", study.ids.assign(y=study.y)[100:])
    gsplice("fit --bfile s --pheno p.txt --maf 0.25 --window-variants 1 --out o")
    frequencies = np.nanmean(study.calls[100:], axis=0) / 2
    expected = 1000 * (1 + np.flatnonzero(abs(frequencies - 0.5) <= 0.25))
    assert table("o.tests.tsv")["start"].tolist() == expected.tolist()


def test_a_split_needs_no_other_tool(study):
    study.write("c.txt", study.covariates)
    study.fit("--remove a.txt --covar c.txt")
    gsplice("predict --bfile s --model out.model.json --covar c.txt --out all")
    gsplice(
        "predict --bfile s --model out.model.json --covar c.txt --keep a.txt --pheno-name PHENO1 "
        "--out test"
    )
    pd.testing.assert_frame_equal(table("test.pred.tsv"), table("all.pred.tsv")[:90])
    assert set(table("test.accuracy.tsv")["samples"]) == {90}


def test_filters_on_a_matrix(study):
    frame = pd.DataFrame(study.dense, columns=[f"rs{j}" for j in range(60)])
    frame = frame.assign(IID=study.ids["IID"], y=study.y)
    study.write("m.tsv", frame)
    study.write("small.tsv", frame[:90].drop(columns=["rs12", "rs20"]))
    gsplice("fit --matrix m.tsv --pheno-name y --keep a.txt --exclude w.txt --out ours")
    gsplice("fit --matrix small.tsv --pheno-name y --out theirs")
    pd.testing.assert_frame_equal(table("ours.tests.tsv"), table("theirs.tests.tsv"))
    assert "cannot be used with --matrix" in refused("fit --matrix m.tsv --maf 0.1 --out o")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep w.txt", "--keep leaves no samples"),
        ("--extract a.txt", "--extract leaves no variants"),
        ("--chr 9", "--chr leaves no variants"),
        ("--chr 3-1", "is no chromosome or range"),
        ("--mac 500", "--mac leaves no variants"),
        ("--remove wrong.txt", "names no sample by its FID and IID"),
        ("--keep absent.txt", "absent.txt"),
    ],
)
def test_filters_that_leave_nothing_or_cannot_be_meant(flags, message, study):
    study.write("wrong.txt", study.ids.assign(FID="other")[:9], header=False)
    assert message in refused(f"fit --bfile s --window-variants 5 {flags} --out o")
