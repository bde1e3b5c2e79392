"""--effects, the lead variants' columns and --condition."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.io import load_model
from tests.support.data import least_squares, write_plink
from tests.support.genes import FORMS, WIDTH, mixed_genes
from tests.support.study import gsplice, needs_plink2, plink2, refused, table

LEAD = ["lead_allele", "lead_frequency", "lead_effect", "lead_se", "lead_p"]


@pytest.fixture
def genes(tmp_path, monkeypatch, rng):
    """g.bed, with a quantity, a disease and a covariate. Gives the calls and the quantity."""
    monkeypatch.chdir(tmp_path)
    calls, value = mixed_genes(rng)
    age = rng.normal(50, 9, len(value)).round(2)
    y = (value + age / 20 + rng.standard_normal(len(value))).round(4)
    write_plink(tmp_path / "g", calls)
    ids = pd.DataFrame(
        {"FID": [f"F{i}" for i in range(len(y))], "IID": [f"I{i}" for i in range(len(y))]}
    )
    ids.assign(y=y, ill=1 + (y > np.quantile(y, 0.7))).to_csv("g.pheno", sep="\t", index=False)
    ids.assign(age=age).to_csv("g.covar", sep="\t", index=False)
    return calls, y


def fit(flags, trait="y"):
    data = f"--bfile g --pheno g.pheno --pheno-name {trait} --covar g.covar"
    return gsplice(f"fit {data} --window-variants {WIDTH} --out out {flags}")


def test_the_tables_and_the_report_say_which_form_each_group_took(genes):
    Path("genes.txt").write_text("1 25000 27000 ABC\n")
    printed = fit("--effects adaptive --report --annotate genes.txt")
    groups, sets, page = (
        table("out.groups.tsv"),
        table("out.credible.tsv"),
        Path("out.report.html").read_text("utf-8"),
    )
    assert dict(zip(groups["start"] // (1000 * WIDTH), groups["effect"], strict=True)) == FORMS
    assert list(groups)[-9:] == ["genes", "effect", *LEAD, "lead_lower", "lead_upper"]
    assert list(table("out.tests.tsv"))[-2:] == ["end", "effect"]
    assert list(sets)[7:9] == ["genes", "signal_lead"]
    assert {"rs25", "rs132", "rs135"} < set(sets["lead"])
    assert "burden" in printed
    assert "<td>burden</td>" in page
    row = groups.set_index("lead").loc["rs25"]
    assert (
        f"lead rs25: A at {100 * row['lead_frequency']:.3g}%, effect {row['lead_effect']:.3g}"
        in page
    )
    assert len(table("out.coef.tsv")) == 3 + 6 + WIDTH
    assert load_model("out.model.json").parameters["effects"] == "adaptive"
    data = "--bfile g --pheno g.pheno --pheno-name y --window-variants 12"
    gsplice(f"stability {data} --effects burden --resamples 2 --out s")
    assert table("s.stability.tsv")["start"][0] // (1000 * WIDTH) == 5


def test_each_of_many_traits_has_the_result_of_its_own_run(genes):
    fit("--effects adaptive --condition rs25", "y,ill")
    many = {t: (table(f"out.{t}.coef.tsv"), table(f"out.{t}.groups.tsv")) for t in ("y", "ill")}
    for trait, (weights, groups) in many.items():
        fit("--effects adaptive --condition rs25", trait)
        pd.testing.assert_frame_equal(weights, table("out.coef.tsv"), rtol=1e-4)
        assert "burden" in set(groups["effect"])


@needs_plink2
@pytest.mark.parametrize(("trait", "kind"), [("y", "linear"), ("ill", "logistic.hybrid")])
@pytest.mark.parametrize("condition", ["", "--condition rs132"])
def test_the_leads_agree_with_plink2(genes, trait, kind, condition):
    fit(f"--effects sparse {condition}", trait)
    data = f"--bfile g --pheno g.pheno --pheno-name {trait} --covar g.covar {condition}"
    plink2(f"{data} --glm hide-covar omit-ref cols=+a1freq,+beta --out p")
    ours = table("out.groups.tsv").set_index("lead")[LEAD]
    theirs = table(f"p.{trait}.glm.{kind}").set_index("ID").loc[ours.index]
    assert len(ours) >= 3
    assert ours["lead_allele"].tolist() == theirs["A1"].tolist()
    np.testing.assert_allclose(ours[LEAD[1:4]], theirs[["A1_FREQ", "BETA", "SE"]], rtol=3e-3)
    np.testing.assert_allclose(np.log(ours["lead_p"]), np.log(theirs["P"]), rtol=5e-3)


@needs_plink2
def test_plink2_scores_sparse_groups_burdens_and_conditions(genes):
    fit("--effects adaptive --condition rs25")
    plink2("--bfile g --score out.coef.tsv 1 2 3 header cols=+scoresums --out p")
    gsplice("predict --model out.model.json --bfile g --covar g.covar --out q")
    rest = table("q.pred.tsv")["prediction"] - table("p.sscore")["SCORE1_SUM"]
    assert np.corrcoef(rest, table("g.covar")["age"])[0, 1] > 1 - 1e-8


@pytest.mark.parametrize(
    "flags", ["--condition rs12", "--condition-list list", "--condition rs12 --exclude list"]
)
def test_a_conditioned_variant_is_a_covariate_and_stays_in_the_model(study, flags):
    Path("list").write_text("rs12\n")
    weights = study.fit(flags, groups="--window-kb 5")
    assert table("out.groups.tsv")["lead"].tolist() == ["rs41"]
    assert table("out.tests.tsv")["p_value"].nsmallest(2).iloc[1] > 1e-3
    columns = study.dense[:, [int(name[2:]) for name in weights.index]]
    coef = least_squares(columns, study.y)
    np.testing.assert_allclose(weights, coef[1:], atol=1e-8)
    assert "rs12" in weights
    gsplice("predict --model out.model.json --bfile s --out p")
    np.testing.assert_allclose(
        table("p.pred.tsv")["prediction"], coef[0] + columns @ coef[1:], atol=1e-7
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--mixed",
        "--family multitask --pheno t --pheno-name y,z",
        "--family cox --pheno t --pheno-name time --event-name event",
    ],
)
def test_conditioning_gives_the_predictions_of_a_covariate(study, flags, rng):
    time, z = rng.exponential(np.exp(-2 * study.y)), study.y + rng.standard_normal(201)
    study.write("t", study.ids.assign(y=study.y, z=z, time=time, event=1 * (rng.random(201) < 0.8)))
    study.write("c", study.ids.assign(v=study.dense[:, 12], w=study.dense[:, 3]))
    predictions = []
    for how, again in (("--condition rs12,rs3", ""), ("--covar c", "--covar c")):
        gsplice(f"fit --bfile s --window-variants 5 {flags} {how} --out out")
        gsplice(f"predict --model out.model.json --bfile s {again} --out p")
        predictions.append(table("p.pred.tsv").filter(like="prediction"))
    np.testing.assert_allclose(*predictions, atol=1e-5)


def test_a_p_value_too_small_for_a_float_is_written_in_full(study):
    study.write("t", study.ids.assign(y=study.dense[:, 12] + 1e-3 * np.sin(np.arange(201))))
    study.fit("--pheno t")
    written = pd.read_csv("out.groups.tsv", sep="\t", dtype=str)["lead_p"][0]
    assert int(written.rpartition("e")[2]) < -500


def test_mistakes(study):
    command = "fit --bfile s --window-variants 5 --out out"
    assert "'rs999', which s does not have" in refused(f"{command} --condition rs12,rs999")
    Path("list").write_text("rs999\n")
    assert "names no variant" in refused(f"{command} --condition-list list")
    Path("list").write_text("rs999\nrs12\n")
    assert "IDs that the data lack: 'rs999'" in gsplice(f"{command} --condition-list list")
    assert "multinomial model" in refused(f"{command} --family multinomial --effects sparse")
    np.save("m.npy", study.dense)
    assert "--covar-name" in refused("fit --matrix m.npy --pheno-name V1 --condition V2 --out m")
    Path("s.bim").write_text(Path("s.bim").read_text().replace("rs13\t", "rs12\t"))
    assert "ID of several variants" in refused(f"{command} --condition rs12")
