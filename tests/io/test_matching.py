"""Scoring other files with a saved model. The truth is the training calls times the weights."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu import GroupSplicingRegressor, io
from tests.support.data import imputed, write_plink
from tests.support.study import gsplice, needs_plink2, plink2, refused, table

N, P = 400, 12
OTHER = str.maketrans("ACGT", "TGCA")
BIM = [("1", f"rs{j}", 1000 * (j + 1), "A", "G") for j in range(P)]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cohort(seed, frequencies=(0.15, 0.3) * (P // 2)):
    return np.random.default_rng(seed).binomial(2, frequencies, (N, P)).astype(float)


def fitted(bim, calls=None, effects=None, flags=""):
    """The function that gives the true scores of any calls, with the training means for NaN."""
    calls = cohort(0) if calls is None else calls
    effects = np.linspace(1, 2, P) if effects is None else effects
    y = imputed(calls) @ effects + np.random.default_rng(9).normal(0, 0.1, N)
    write_plink(Path("train"), calls, y, bim)
    gsplice(f"fit --bfile train --window-variants {P} --size 1 --out m {flags}")
    model = GroupSplicingRegressor(P, size=1).fit(imputed(calls), y)
    return lambda new: model.predict(np.where(np.isnan(new), np.nanmean(calls, 0), new))


def scored(calls=None, bim=None, source="--bfile t"):
    if calls is not None:
        write_plink(Path("t"), calls, bim=bim)
    output = gsplice(f"predict {source} --model m.model.json --quiet --out new")
    return table("new.pred.tsv")["prediction"], table("new.match.tsv"), output


SITES = st.tuples(
    st.sampled_from([".", "same", "1:100", "rs1", "rs2"]),
    st.sampled_from([100, 200, 300]),
    st.sampled_from([("A", "AT"), ("AT", "A"), ("A", "T"), ("T", "A"), ("C", "A"), ("G", "T")]),
)


@given(st.lists(SITES, min_size=P, max_size=P), st.integers(0, 99), st.booleans())
def test_the_training_file_gets_the_fits_own_predictions(sites, seed, some_unmeasured):
    calls = cohort(seed, np.random.default_rng(seed).uniform(0.1, 0.9, P))
    bim = [("1", name, pos, *alleles) for name, pos, alleles in sites]
    rows = np.arange(N) >= 100 * some_unmeasured
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        X = io.read_plink(write_plink(Path("s"), calls, bim=bim))
        model = GroupSplicingRegressor(P, size=1).fit(X[rows], calls[rows] @ np.arange(1, P + 1))
        io.save_model(model, "m.json")
        np.testing.assert_allclose(io.load_model("m.json").predict(X), model.predict(X), atol=1e-9)


def test_identical_rows_keep_their_order_past_a_filter():
    calls = cohort(0, [0.02, *[0.3] * (P - 1)])
    fitted([("1", ".", 5, "A", "G")] * P, calls, np.arange(P), "--maf 0.1")
    assert np.corrcoef(scored(source="--bfile train")[0], calls @ np.arange(P))[0, 1] > 0.9999


@pytest.mark.parametrize("swapped", [False, True])
def test_an_insertion_and_a_deletion_at_one_position(swapped):
    bim = [("1", ".", *rest) for _, _, *rest in BIM]
    bim[:2] = ("1", ".", 1000, "AT", "A"), ("1", ".", 1000, "A", "AT")
    truth, calls = fitted(bim, effects=np.array([-3, 3, *[1] * (P - 2)])), cohort(1)
    written = [(*row[:3], *row[3:][:: -1 if swapped else 1]) for row in bim]
    found = scored((2 - calls if swapped else calls)[:, ::-1], written[::-1])[0]
    np.testing.assert_allclose(found, truth(calls))


def test_a_deletion_does_not_stand_in_for_an_absent_insertion():
    bim = [("1", ".", 1000, "AT", "A"), *BIM[1:]]
    truth, calls = fitted(bim), cohort(1)
    found, matched, _ = scored(calls, [("1", ".", 1000, "A", "AT"), *BIM[1:]])
    calls[:, 0] = np.nan
    np.testing.assert_allclose(found, truth(calls))
    assert matched["note"][0] == "frequency of another variant"


def test_other_ids_on_the_same_build():
    truth, calls = fitted(BIM), cohort(1)
    found, matched, output = scored(calls, [("chr1", f"chr1:{b[2]}:G:A", *b[2:]) for b in BIM])
    np.testing.assert_allclose(found, truth(calls))
    assert (set(matched["matched_by"]), output) == ({"position"}, "")


def test_the_same_ids_on_another_build():
    bim = [("1", "rs0", 1000, "A", "G"), ("1", "rs0", 1000, "T", "G"), *BIM[2:]]
    truth, calls = fitted(bim), cohort(1)
    moved = [(c, name, pos + 77, a, b) for c, name, pos, a, b in bim]
    moved[-1] = ("1", "unrelated", *bim[-1][2:])  # at the old position, by chance
    found, matched, _ = scored(calls[:, ::-1], moved[::-1])
    calls[:, -1] = np.nan
    np.testing.assert_allclose(found, truth(calls))
    assert (matched["file_pos"] - matched["pos"])[:-1].tolist() == [77] * (P - 1)


def test_the_other_strand():
    bim = [("1", "rs0", 1000, "A", "T"), ("1", "rs1", 2000, "C", "G"), *BIM[2:]]
    truth, calls = fitted(bim), cohort(1)
    turned = [(*row[:3], row[3].translate(OTHER), row[4].translate(OTHER)) for row in bim]
    found, matched, output = scored(calls, turned)
    np.testing.assert_allclose(found, truth(calls))
    assert (matched["complemented"].all(), output) == (True, "")
    found, matched, output = scored(calls, [turned[0], *bim[1:]])
    np.testing.assert_allclose(found, truth(calls))
    assert "training frequencies: 'rs0'." in output
    np.testing.assert_allclose(io.load_model("m.model.json").predict(io.read_plink("t")), found)


def test_an_unclear_strand_is_named_and_a_few_samples_are_not_judged():
    bim = [("1", "rs0", 1000, "A", "T"), *BIM[1:]]
    truth = fitted(bim, cohort(0, [0.5, *[0.2] * (P - 1)]))
    half = [(*row[:3], "T", "C") if j % 2 else row for j, row in enumerate(bim)]
    assert (
        "do not settle it or disagree with training: 'rs0'"
        in scored(cohort(1, [0.5, *[0.23] * (P - 1)]), half)[2]
    )
    truth, calls = fitted(bim), np.full((3, P), 2.0)
    np.testing.assert_allclose(scored(calls, bim)[0], truth(calls))


def test_absence_is_weighed_by_what_it_costs_the_score():
    truth, calls = fitted(BIM, effects=np.array([9, *[1] * (P - 1)])), cohort(1)
    assert "variance" not in scored(calls[:, :-1], BIM[:-1])[2]
    write_plink(Path("t"), calls[:, 1:], bim=BIM[1:])
    assert "The heaviest are 'rs0'" in refused("predict --bfile t --model m.model.json --out new")
    calls[5:, 0] = np.nan
    found, matched, _ = scored(calls, BIM, "--bfile t --max-absent 0.95")
    np.testing.assert_allclose(found, truth(calls))
    assert matched["status"][0] == "hardly called"
    assert "variance" in refused("predict --bfile t --model m.model.json --out new")
    assert matched["variance_share"][0] == pytest.approx(0.85, abs=0.05)


@needs_plink2
@pytest.mark.parametrize("source", ["--vcf t.vcf", "--pfile t", "--vcf t.vcf --cache kept"])
def test_a_site_that_is_multi_allelic_in_the_scored_file(source):
    truth, calls = fitted(BIM), cohort(1)
    lines = ["##fileformat=VCFv4.2", "##contig=<ID=1>"]
    lines.append('##FORMAT=<ID=GT,Number=1,Type=String,Description="GT">')
    lines.append(
        "\t".join(["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"])
    )
    lines[-1] += "".join(f"\ts{i}" for i in range(N))
    for j, (chrom, name, pos, *_) in enumerate(BIM):
        alts, words = {0: ("T,A", "0/1 1/2 2/2"), 1: ("T,C", "0/0 0/1 1/2")}.get(
            j, ("A", "0/0 0/1 1/1")
        )
        cells = np.array(words.split())[calls[:, j].astype(int)]
        lines.append("\t".join([chrom, str(pos), name, "G", alts, ".", ".", ".", "GT", *cells]))
    Path("t.vcf").write_text("\n".join([*lines, ""]))
    plink2("--vcf t.vcf --make-pgen --out t")
    found, matched, _ = scored(source=source)
    calls[:, 1] = np.nan
    np.testing.assert_allclose(found, truth(calls))
    assert matched["status"][:3].tolist() == ["matched", "other alleles", "matched"]
    X = io.read_vcf("t.vcf")
    assert X.shape[1] == P + 2
    np.testing.assert_allclose(io.load_model("m.model.json").predict(X[::2]), found[::2])


@needs_plink2
@pytest.mark.parametrize("flags", ["", pytest.param("--mixed", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_mice_under_other_ids_alleles_and_strands(flags, data_folder, rng):
    mice = data_folder / "mouse_hs1940"
    gsplice(f"fit --bfile {mice} --window-variants 10 {flags or '--no-mixed'} --out m")
    expected = scored(source=f"--bfile {mice}")[0]
    bim = pd.read_csv(f"{mice}.bim", sep=r"\s+", header=None, dtype=str)
    bim = bim[(bim[4] != bim[5]) & (bim[3] != "-9")]
    bim[[1, 4]][rng.random(len(bim)) < 0.3].to_csv("swap.txt", sep=" ", header=False, index=False)
    turned = bim[rng.random(len(bim)) < 0.3][[1, 4, 5]]
    turned = turned.assign(a=turned[4].str.translate(OTHER), b=turned[5].str.translate(OTHER))
    turned.to_csv("turn.txt", sep=" ", header=False, index=False)
    plink2(f"--bfile {mice} --ref-allele force swap.txt 2 1 --make-bed --out a")
    plink2("--bfile a --update-alleles turn.txt --make-bed --out b")
    plink2("--bfile b --set-all-var-ids @:# --export vcf id-paste=iid --out t")
    found, matched, _ = scored(source="--vcf t.vcf")
    assert min(matched["swapped"].mean(), matched["complemented"].mean()) > 0.15
    # The polygenic effect has every A/T variant, and no frequency near 0.5 can show the strand.
    doubted = matched["note"] == "in doubt"
    assert (abs(matched["training_frequency"][doubted] - 0.5) < 0.02).all()
    weights = table("m.coef.tsv")["weight"][doubted] if flags else np.zeros(0)
    np.testing.assert_allclose(found, expected, atol=1e-9 + 2 * np.abs(weights).sum())
