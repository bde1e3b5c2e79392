"""Dosages from PGEN, VCF and BGEN, with plink2 as the judge, and the cache of converted files."""

import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.io import read_bgen, read_pgen, read_vcf
from gsplice_gpu.io.genotypes import pgen
from tests.support.data import imputed
from tests.support.study import gsplice, needs_plink2, plink2, refused, table

pytestmark = needs_plink2
ROUNDING = 1 / 254 + 1e-3  # plink2 prints three decimals
SOURCES = {
    "pgen": ("--pfile d --dosages", lambda **how: read_pgen("d", dosages=True, **how)),
    "ds": ("--vcf ds.vcf --dosages", lambda **how: read_vcf("ds.vcf", dosages=True, **how)),
    "gp": ("--vcf gp.vcf --dosages", lambda **how: read_vcf("gp.vcf", dosages=True, **how)),
    "bgen 1.2": ("--bgen b2.bgen", lambda **how: read_bgen("b2.bgen", **how)),
    "bgen 1.3": ("--bgen b3.bgen", lambda **how: read_bgen("b3.bgen", **how)),
}


def planted(values):
    return np.argsort(np.nanstd(values, axis=0))[-2:]


@pytest.fixture
def exported(tmp_path, monkeypatch):
    """The ALT dosages of the fileset d, which is also written in the other formats."""
    monkeypatch.chdir(tmp_path)
    plink2("--dummy 203 40 0.03 acgt dosage-freq=0.7 --seed 3 --out dummy")
    variants = pd.read_csv("dummy.pvar", sep="\t").assign(
        POS=range(100, 4100, 100), REF="A", ALT="C"
    )
    variants.to_csv("dummy.pvar", sep="\t", index=False)
    plink2("--pfile dummy --make-pgen --out d")
    for flags in (
        "vcf vcf-dosage=DS --out ds",
        "vcf vcf-dosage=GP --out gp",
        "bgen-1.2 ref-first id-paste=iid --out b2",  # the first allele differs between these two
        "bgen-1.3 id-paste=iid --out b3",
        "A --out d",
    ):
        plink2(f"--pfile d --export {flags}")
    values = 2 - pd.read_csv("d.raw", sep="\t").iloc[:, 6:].to_numpy()
    y = imputed(values)[:, planted(values)] @ [1, -1] + np.random.default_rng(0).normal(0, 0.3, 203)
    ids = pd.read_csv("d.psam", sep="\t").iloc[:, 0]
    pd.DataFrame({"IID": ids, "y": y}).to_csv("y.txt", sep="\t", index=False)
    return values


@pytest.mark.parametrize("source", SOURCES)
def test_values_match_plink2(source, exported):
    X = SOURCES[source][1]()
    assert set(X.variants["allele1"]) == {"A" if source == "bgen 1.3" else "C"}
    expected = 2 - exported if source == "bgen 1.3" else exported
    assert (np.nan_to_num(expected) % 1 > 0).mean() > 0.3
    np.testing.assert_allclose(X.to_numpy(), expected, atol=ROUNDING)


def test_one_model_scores_every_format_as_plink2_does(exported):
    gsplice("fit --pfile d --dosages --pheno y.txt --window-variants 1 --out m")
    assert set(table("m.groups.tsv")["lead"]) == {f"snp{j}" for j in planted(exported)}
    plink2("--pfile d --score m.coef.tsv 1 2 3 header cols=scoresums --out plink")
    theirs = table("plink.sscore").iloc[:, -1]
    for flags, _ in SOURCES.values():
        gsplice(f"predict --model m.model.json {flags} --max-absent 1 --out new")
        assert np.ptp(table("new.pred.tsv")["prediction"] - theirs) < 6 * ROUNDING


@pytest.mark.parametrize("flags", ["--pfile d", "--vcf ds.vcf", "--vcf gp.vcf"])
def test_a_model_is_scored_from_the_calls_that_it_asked_for(flags, exported):
    def scores(how):
        gsplice(f"predict --model m.model.json {flags} {how} --max-absent 1 --out new")
        return table("new.pred.tsv")["prediction"].tolist()

    for fitted, same, other in (
        ("", "--dosages", "--no-dosages"),
        ("--no-dosages",) * 2 + ("--dosages",),
    ):
        gsplice(f"fit {flags} {fitted} --pheno y.txt --size 1 --out m")
        assert scores("") == scores(same) != scores(other)


def test_flags_and_files_that_do_not_fit(exported):
    fit = "fit --pheno y.txt --window-variants 4 --out m"
    assert "--bfile has none" in refused(f"{fit} --bfile d --dosages")
    assert "--bgen, which is not given" in refused(f"{fit} --pfile d --sample b2.sample")
    lines = Path("b2.sample").read_text().splitlines(keepends=True)
    Path("short.sample").write_text("".join(lines[:-1]))
    Path("turned.sample").write_text("".join(lines[:2] + lines[:1:-1]))
    assert "lists 202 samples" in refused(f"{fit} --bgen b2.bgen --sample short.sample")
    assert "another order" in refused(f"{fit} --bgen b2.bgen --sample turned.sample")
    Path("b2.bgen").write_bytes(Path("b2.bgen").read_bytes()[:-900])
    assert "b2.bgen" in refused(f"{fit} --bgen b2.bgen")
    assert "not a readable BGEN" in refused(f"{fit} --bgen ds.vcf")


@pytest.mark.parametrize("source", ["pgen", "ds", "bgen 1.3"])
def test_the_cache_is_reused(source, exported, caplog):
    read = SOURCES[source][1]
    first = read(cache="kept")
    with caplog.at_level("INFO"):
        second = read(cache="kept")
    assert "read from the cache" in caplog.text
    np.testing.assert_array_equal(second.to_numpy(), read().to_numpy())
    pd.testing.assert_frame_equal(second.variants, first.variants)
    assert len(os.listdir("kept")) == 1


def test_the_cache_notices_changes_and_damage(exported, monkeypatch):
    read = SOURCES["pgen"][1]
    read(cache="kept")
    assert not np.nansum(read_pgen("d", dosages=False, cache="kept").to_numpy() % 1)
    before = os.stat("d.pvar")
    Path("d.pvar").write_text(Path("d.pvar").read_text().replace("snp7", "rs_7"))
    os.utime("d.pvar", ns=(before.st_atime_ns, before.st_mtime_ns))
    whole = pgen._Pgen.sites

    def interrupted(*arguments):
        yield from list(whole(*arguments))[:20]
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pgen._Pgen, "sites", interrupted)
        read(cache="kept")
    assert read(cache="kept").variants["id"][7] == "rs_7"
    for entry in Path("kept").iterdir():
        entry.write_bytes(entry.read_bytes()[100:])
    np.testing.assert_allclose(read(cache="kept").to_numpy(), exported, atol=ROUNDING)


@pytest.mark.parametrize("read", [lambda: read_pgen("d"), lambda: read_vcf("ds.vcf")])
def test_genotypes_that_took_dosages_unasked_can_be_pickled(read, exported):
    copy = pickle.loads(pickle.dumps(read()))
    np.testing.assert_allclose(copy.to_numpy(), exported, atol=ROUNDING)
