"""`gsplice fit --sumstats`."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import expit

from tests.support.data import write_plink
from tests.support.study import gsplice, needs_plink2, plink2, refused, table
from tests.support.summaries import CAUSAL, N, bim, calls, scan, trait

FIT = "fit --sumstats s.tsv --bfile panel --out o"
NAMES = [f"rs{j}" for j in CAUSAL]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_plink(Path("panel"), calls()[N:], (y := trait(1))[N:], bim())
    scan(y).to_csv("s.tsv", sep="\t", index=False)


@needs_plink2
def test_from_plink2s_scan_to_plink2s_score():
    write_plink(Path("study"), calls()[:N], trait(1)[:N], bim())
    plink2("--bfile study --glm allow-no-covars --out g")
    gsplice("fit --sumstats g.PHENO1.glm.linear --bfile panel --out o")
    assert table("o.coef.tsv")["id"].tolist() == NAMES
    gsplice("predict --model o.model.json --bfile panel --out o")
    plink2("--bfile panel --score o.coef.tsv 1 2 3 header cols=scoresums --out p")
    assert np.std(table("o.pred.tsv")["prediction"] - table("p.sscore")["SCORE1_SUM"]) < 1e-5


def test_genes_credible_sets_and_the_report():
    pytest.importorskip("matplotlib")
    Path("genes.txt").write_text("1 150000 250000 A\n2 1 99000 B\n3 140000 240000 C\n3 1 9000 D\n")
    output = gsplice(f"{FIT} --regions genes.txt --report --annotate genes.txt")
    assert table("o.groups.tsv")["group"].tolist() == ["C", "A"]
    assert table("o.tests.tsv")["p_value"].lt(1e-6).tolist() == [True, False, True, False]
    assert {"rs40", "rs330", "rs345"} <= set(table("o.credible.tsv")["lead"])
    assert "6,000 in the study, and 1,000 in the panel" in output
    assert "linear, of summary statistics" in Path("o.report.html").read_text()


def test_sets_are_of_the_groups_that_get_the_credit_and_in_their_order():
    spans = "1 5000 210000 WIDE\n1 200000 220000 A\n1 490000 520000 B\n3 140000 240000 C\n"
    Path("genes.txt").write_text(spans)
    gsplice(f"{FIT} --regions genes.txt --credible-sets --condition rs330")
    groups = table("o.groups.tsv")["group"].tolist()
    assert table("o.credible.tsv")["signal"].unique().tolist() == groups
    assert sorted(groups) == ["A", "B", "C"]


def test_a_condition_stays_in_the_model_and_takes_its_signal():
    gsplice(f"{FIT} --window-variants 10")
    before = table("o.tests.tsv")["minus_log10_p"]
    Path("x.txt").write_text("rs345\n")
    gsplice(f"{FIT} --window-variants 10 --condition rs345")
    assert set(table("o.groups.tsv")["lead"]) == set(NAMES[:3])
    assert table("o.coef.tsv").set_index("id")["groups"].isna().to_dict() == {
        name: name == "rs345" for name in NAMES
    }
    after = table("o.tests.tsv")["minus_log10_p"]
    assert (before[34] > 50, after[34] < 3, after[4]) == (
        True,
        True,
        pytest.approx(before[4], rel=0.01),
    )
    gsplice(f"{FIT} --exclude x.txt --condition rs345")
    assert table("o.coef.tsv")["id"].tolist() == NAMES


def test_cases_and_controls_give_probabilities():
    gsplice(f"{FIT} --cases 1000 --controls 5000 --mixed")
    gsplice("predict --model o.model.json --bfile panel --out o")
    found = table("o.pred.tsv")
    assert expit(found["log_odds"].mean()) == pytest.approx(1 / 6, abs=0.01)
    assert len(table("o.coef.tsv")) > 550


def test_filters_apply_to_the_panel():
    Path("k.txt").write_text("".join(f"F{i} I{i}\n" for i in range(300)))
    output = gsplice(f"{FIT} --keep k.txt --chr 3 --maf 0.02")
    assert "300 in the panel" in output
    assert table("o.coef.tsv")["id"].tolist() == NAMES[2:]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--pheno s.tsv", "--pheno needs individual data"),
        ("--covar s.tsv", "--covar needs individual data"),
        ("--family cox", "--family cox needs individual data"),
        ("--criterion cv", "--criterion cv needs individual data"),
        ("--no-intercept", "--no-intercept needs individual data"),
        ("--grm k", "--grm needs individual data"),
        ("--workers 2", "--workers needs individual data"),
        ("--cases 5", "Give --n, or both --cases and --controls"),
        ("--sumstats-columns n=none", "Give --n, or --cases and --controls"),
        ("--sumstats-columns effect_allele=none", "--sumstats-columns effect_allele=HEADING"),
        ("--sumstats-columns beta", "takes pairs such as"),
    ],
)
def test_refusals(flags, message):
    assert message in refused(f"{FIT} {flags}")
    assert not list(Path().glob("o.*"))


def test_its_flags_need_it():
    assert "--n describes --sumstats" in refused("fit --bfile panel --n 5 --out o")
