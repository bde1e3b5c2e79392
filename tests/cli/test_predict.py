from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor, io
from tests.support.data import write_plink
from tests.support.study import gsplice, needs_plink2, plink2, refused, table

BIM = [("1", f"rs{j}", 1000 * (j + 1), "A", "G") for j in range(60)]


def predict(flags="--bfile s"):
    gsplice(f"predict --model out.model.json {flags} --out new")
    return table("new.pred.tsv")["prediction"].to_numpy()


def test_swapped_reordered_and_absent_variants(study, rng):
    study.fit()
    model = GroupSplicingRegressor(5).fit(study.dense, study.y)
    calls, bim = study.calls.copy(), list(BIM)
    for j in (12, 13, 44):
        calls[:, j], bim[j] = 2 - calls[:, j], ("chr1", f"rs{j}", 7, "g", "a")
    bim[10] = (*BIM[10][:3], "A", "C")
    order = [j for j in rng.permutation(60) if j != 40]
    write_plink(study.folder / "t", calls[:50, order], bim=[bim[j] for j in order])
    expected = study.dense[:50].copy()
    expected[:, [10, 40]] = study.dense[:, [10, 40]].mean(axis=0)
    np.testing.assert_allclose(predict("--bfile t"), model.predict(expected))
    log = Path("new.pred.log").read_text()
    assert "8 variants matched, 3 with their alleles swapped" in log
    assert "2 of the model's 10 variants are absent (1 of them present with other alleles)" in log
    message = refused("predict --model out.model.json --bfile t --max-absent 0.1 --out x")
    assert "At most 10% may be" in message
    write_plink(study.folder / "t", calls, bim=[("9", f"v{j}", j + 1, "A", "G") for j in range(60)])
    assert "10 of the model's 10 variants" in refused(
        "predict --model out.model.json --bfile t --out x"
    )


def test_variants_without_an_id_of_their_own_are_found_by_position(study):
    study.fit()
    expected = predict()
    bim = [(c, "." if j % 2 else "same", *rest) for j, (c, _, *rest) in enumerate(BIM)]
    write_plink(study.folder / "t", study.calls, study.y, bim)
    write_plink(study.folder / "u", study.calls[:, ::-1], study.y, bim[::-1])
    study.fit(source="--bfile t")
    assert "no ID of their own" in study.output
    np.testing.assert_allclose(predict("--bfile u"), expected)


def test_case_control_with_covariates_from_the_command_and_from_python(study):
    cases = study.y + np.random.default_rng(1).logistic(0, 0.3, 201) > 0.2
    study.write("p.tsv", study.ids.assign(sick=1 + cases))
    study.write("c.tsv", study.covariates)
    study.fit("--pheno p.tsv --covar c.tsv")
    coded = pd.get_dummies(study.covariates[["age", "site"]], drop_first=True)
    model = GroupSplicingClassifier(5).fit(study.dense, cases, covariates=coded)
    expected = model.predict_proba(study.dense, coded)[:, 1]
    saved = io.load_model("out.model.json")
    np.testing.assert_allclose(saved.predict(io.read_plink("s"), study.covariates), expected)
    study.write("c.tsv", study.covariates[:0:-1])
    np.testing.assert_allclose(predict("--bfile s --covar c.tsv"), [np.nan, *expected[1:]])
    command = "predict --model out.model.json --bfile s --out x"
    expected = table("new.pred.tsv").drop(columns=["prediction", "log_odds"])
    assert "needs the covariates age, site" in gsplice(command)
    pd.testing.assert_frame_equal(table("x.pred.tsv"), expected)
    study.write("c.tsv", study.covariates.replace("west", "east"))
    assert "has the level 'east'" in refused(f"{command} --covar c.tsv")


@needs_plink2
def test_plink2_scores_agree_with_our_predictions(study):
    study.fit()
    plink2("--bfile s --score out.coef.tsv 1 2 3 header cols=+scoresums --out scored")
    ours = predict() - io.load_model("out.model.json").intercept
    np.testing.assert_allclose(table("scored.sscore")["SCORE1_SUM"], ours, atol=1e-5)


@needs_plink2
@pytest.mark.parametrize("source", ["--pfile t", "--vcf t.vcf"])
def test_other_formats_give_the_same_model(source, study):
    expected = study.fit()
    scores = predict()
    plink2("--bfile s --make-pgen --export vcf id-paste=iid --out t")
    np.testing.assert_allclose(predict(source), scores)
    study.write("p.tsv", study.ids.assign(y=study.y))
    np.testing.assert_allclose(study.fit("--pheno p.tsv" * ("vcf" in source), source), expected)
