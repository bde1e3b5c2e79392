"""Files as spreadsheets, other tools and other species leave them give the clean result."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.io.annotations.chromosomes import common_names
from gsplice_gpu.io.tables.levels import spellings
from tests.support.data import write_plink
from tests.support.study import gsplice, refused, table

same = pd.testing.assert_series_equal


@pytest.mark.parametrize("heading", ["IID", "Line", "who"])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("{:03d}", "{}"),
        ("{:05d}", "{}.0"),
        ("{}-B", "X{}.B"),
        ("mo_{}", "Mo {}"),
    ],
)
def test_ids_that_were_rewritten(ours, theirs, heading, study):
    clean, numbers = study.fit(), range(7, 208)
    write_plink(Path("t"), study.calls, ids=[("0", ours.format(k)) for k in numbers])
    study.write("p", pd.DataFrame({heading: map(theirs.format, numbers), "y": study.y})[::-1])
    same(study.fit("--pheno p", source="--bfile t"), clean)
    assert "matched in another spelling" in study.output
    Path("gone").write_text(f"{theirs.format(9)}\n{theirs.format(10)}\n".replace(" ", "-"))
    study.fit("--pheno p --remove gone", source="--bfile t")
    assert "--remove removes 2 samples" in study.output


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (["01", "001"], ["1", "x"], "could be any of the data's '01', '001'"),
        (["123456789012", "x"], ["1.23457E+11", "x"], "taken them for numbers or dates"),
        (["1-2", "x"], ["01-Feb", "x"], "taken them for numbers or dates"),
        (["01", "x"], ["1", "001"], "Duplicated sample ID"),
    ],
)
def test_ids_that_are_lost(ours, theirs, message, study):
    rest = study.ids["IID"][2:].tolist()
    write_plink(Path("t"), study.calls, ids=[("0", name) for name in ours + rest])
    study.write("p", pd.DataFrame({"IID": theirs + rest, "y": study.y}))
    assert message in refused("fit --bfile t --pheno p --out o")


@pytest.mark.parametrize("heading", ["IID", "patient"])
def test_repeats_outside_the_study(heading, study):
    clean, strangers = study.fit(), ["NA"] * 60 + ["", "", "u", "u"]
    ids, values = [*strangers, *study.ids["IID"]], [1.5] * 64 + list(study.y)
    study.write("p", pd.DataFrame({heading: ids, "y": values}))
    same(study.fit("--pheno p"), clean)


@pytest.mark.parametrize(
    ("case", "control", "flags"),
    [
        ("cancer", "no cancer", ""),
        ("Smoker", "non-smoker", ""),
        ("infected", "uninfected", ""),
        ("with_T2D", "without_T2D", ""),
        ("asthma", "not asthma", ""),
        ("tumour", "tumour-free", ""),
        ("ER+", "ER-", ""),
        ("HIV positive", "HIV negative", ""),
        ("AD", "healthy", ""),
        ("dead", "surviving", ""),
        ("resistant", "susceptible", "--case-label Resistant"),
    ],
)
def test_which_word_is_the_case(case, control, flags, study, rng):
    cases = study.y + rng.logistic(0, 0.3, 201) > 0.2
    study.write("p", study.ids.assign(word=np.where(cases, case, control), number=1 * cases))
    clean = study.fit("--pheno p --pheno-name number")
    same(study.fit(f"--pheno p --pheno-name word {flags}"), clean)
    gsplice("predict --bfile s --model out.model.json --pheno p --out new")
    assert table("new.accuracy.tsv")["model"][0] > 0.8
    if flags:
        assert "--case-label" in refused("fit --bfile s --pheno p --pheno-name word --out o")


def test_spellings_of_a_level(study, rng):
    study.write("clean", study.covariates)
    forms = rng.choice([str.lower, str.upper, str.title, "{}.".format], 201)
    typed = [form(site) for form, site in zip(forms, study.covariates["site"], strict=True)]
    study.write("typed", study.covariates.assign(site=typed))
    same(study.fit("--covar typed"), study.fit("--covar clean"))
    for name in ("clean", "typed"):
        gsplice(f"predict --bfile s --model out.model.json --covar {name} --out {name}")
    same(*(table(f"{name}.pred.tsv")["prediction"] for name in ("clean", "typed")))


@pytest.mark.parametrize(
    ("labels", "count"),
    [
        ("North East,north-east,NORTH_EAST,northeast", 1),
        ("M,male,F,Female,f", 2),
        ("AA,Aa,aa", 3),
        ("A+,A-,a+,T1,T-1,1_2,12", 6),
    ],
)
def test_which_labels_are_one_level(labels, count):
    assert len(set(spellings(labels.split(",")).values())) == count


@pytest.mark.parametrize("corner", ["id", "", None])
def test_covariates_in_rows(corner, study):
    study.write("clean", study.covariates)
    turned = study.covariates.drop(columns="FID").set_index("IID")[::-1].T
    turned.insert(0, "stranger", [1, "north"])
    turned.to_csv("turned", sep="\t", index_label=False if corner is None else corner or " ")
    same(study.fit("--covar turned"), study.fit("--covar clean"))


def test_a_species_with_25_autosomes(study):
    bim = [(21 + j // 12, f"rs{j}", 1 + j % 12, "A", "G") for j in range(60)]
    write_plink(Path("t"), study.calls, study.y, bim)
    Path("genes").write_text("".join(f"{c} 1 12 g{c}\n" for c in [*range(21, 26), "MT"]))
    study.fit(source="--bfile t", groups="--regions genes")
    assert table("out.tests.tsv")["size"].tolist() == [12] * 5
    assert sorted(table("out.groups.tsv")["group"]) == ["g22", "g24"]
    assert common_names(["22", "23", "25"], ["22", "X"])["25"] == "X"


@pytest.mark.parametrize("turned", [False, True])
def test_calls_in_carriers_alone(turned, study, rng):
    calls = rng.binomial(2, rng.uniform(0.02, 0.3, 60), (201, 60))
    write_plink(Path("t"), np.where(calls, 2 - calls if turned else calls, np.nan), study.y)
    assert "--missing-to-ref" in refused("fit --bfile t --out o")


def gvcf(calls, swapped):
    """Variants are a kilobase apart, and G is the reference unless they are `swapped`."""
    rows, start = [], 1
    for pos, count in zip(range(1000, 61_000, 1000), 2 - calls if swapped else calls, strict=True):
        if count != 0:
            rows.append(f"1 {start} . T <NON_REF> . . END={pos - 1} GT:DP 0/0:30")
            alleles, start = "A G" if swapped else "G A", pos + 1
            call = f"{alleles},<NON_REF> . . . GT:DP {int(count == 2)}/1:9"
            rows.append(f"1 {pos} . {call if count > 0 else 'G <*> . . . GT:DP 0/0:0'}")
    rows.append(f"1 {start} . T . . . END=70000 GT 0/0")
    header = "##fileformat=VCFv4.2\n#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT s\n"
    return (header + "\n".join(rows)).replace(" ", "\t")


@pytest.mark.parametrize("swapped", [False, True])
def test_a_gvcf_is_scored_as_its_sample_is(swapped, study):
    study.calls = study.calls[:, np.argsort(np.abs(np.nanmean(study.calls, axis=0) - 1))]
    write_plink(Path("s"), study.calls, study.y)
    study.fit("--size 4 --always-include 1:1000-5000,1:6000-10000")
    gsplice("predict --bfile s --model out.model.json --out all")
    for row in (3, 20, 21):
        Path("one.g.vcf").write_text(gvcf(study.calls[row], swapped))
        gsplice("predict --vcf one.g.vcf --model out.model.json --max-absent 0.9 --out one")
        assert "reference block" in set(table("one.match.tsv")["matched_by"])
        ours, right = (table(f"{name}.pred.tsv").iloc[:, 2:] for name in ("one", "all"))
        np.testing.assert_allclose(ours.iloc[0], right.iloc[row], atol=1e-9)


def test_samples_with_few_calls(study):
    used = [int(name[2:]) for name in study.fit().index]
    calls = study.calls[20:].copy()
    calls[0], calls[1, ::2], calls[2, used] = np.nan, np.nan, np.nan
    write_plink(Path("t"), calls, ids=[("0", f"-{k}") for k in range(1, 182)])
    assert "3 samples lack calls" in gsplice("predict --bfile t --model out.model.json --out new")
    scored = table("new.pred.tsv")
    assert scored["IID"][scored["prediction"].isna()].tolist() == ["-1", "-2", "-3"]
    np.testing.assert_allclose(scored["call_rate"], 1 - np.isnan(calls[:, used]).mean(axis=1))
    assert np.ptp((scored["prediction"] - scored["genetic_score"])[3:]) < 1e-9
    gsplice("predict --bfile t --model out.model.json --max-absent 1 --out new")
    assert table("new.pred.tsv")["prediction"].notna().all()


def test_batches_that_run_through_minus_nine(study, rng):
    study.write("c", study.ids.assign(lot=rng.integers(-11, -6, 201)))
    flags = "--covar c --covar-categorical lot"
    assert "-9 among values" in refused(f"fit --bfile s {flags} --out o")
    study.fit(f"{flags} --missing-values none")
    assert "201 samples are used" in study.output
