"""The mixed model on cohorts with linkage, ancestry and relatives."""

import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.families.gaussian import Gaussian
from gsplice_gpu.families.logistic import Logistic
from gsplice_gpu.fitting.analysis import Analysis
from gsplice_gpu.fitting.inputs import Data
from gsplice_gpu.fitting.problem import Settings

from .genotype_files import SIBLINGS, THREADS, WINDOW, Fileset
from .linked_cohort import TITLES, TRAITS, People, causal, cohort, larger, related, scan, trait
from .measure import process
from .summaries import simulated
from .tables import beside_a_scan, duration

pytest.importorskip("msprime")
FLAGS = ("--mixed",)
TRAINING = 40_000
SMALL = {"samples": 10_000, "per_chromosome": 1000}


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
@pytest.mark.parametrize("name", ["height", "disease"])
@pytest.mark.table("cohort")
def test_beside_a_scan(name, row, figures):
    own = trait(name)
    ours, peak, theirs = np.median([(*own.fit(*FLAGS), scan()) for _ in range(3)], axis=0)
    beyond = (peak - cohort().bytes) / 1e9
    figures(ours=ours, plink2=theirs, scans=ours / theirs, beyond_gb=beyond)
    row("cohort", f"{TITLES[name]}, `--mixed`", *beside_a_scan(ours, theirs, beyond), place=1)
    assert ours <= 2.2 * theirs
    assert beyond <= 1.5


def test_ten_times_the_data(figures):
    large = larger()
    large.fit()  # brings the file into memory
    (ours, peak), usual = large.fit(*FLAGS), trait("height").fit(*FLAGS)[0]
    figures(ours=ours, ratio=ours / usual, beyond_gb=(peak - large.fileset.bytes) / 1e9)
    assert ours <= 13 * usual


@pytest.mark.parametrize(("name", "floor"), [("height", 0.42), ("lipid", 0.27)])
@pytest.mark.table("prediction")
def test_prediction_and_heritability(name, floor, row, figures):
    X, own = cohort().read(), trait(name)
    covariates = pd.read_csv(f"{cohort().stem}.covar", sep="\t").iloc[:, 2:].to_numpy()

    def held_out(model):
        model.fit(X[:TRAINING], own.y[:TRAINING], covariates=covariates[:TRAINING])
        left = own.y[TRAINING:] - covariates[TRAINING:] @ model.covariate_coef_
        return model.score(X[TRAINING:], left, covariates=0 * covariates[TRAINING:])

    r2 = held_out(model := GroupSplicingRegressor(mixed=True, device="cpu"))
    plain = f"Without `--mixed`: {held_out(GroupSplicingRegressor(device='cpu')):.3f}"
    row("prediction", f"The cohort's {name}, from 40,000 people", f"{r2:.3f}", plain)
    windows = np.flatnonzero(model.group_tests()["selected"])
    gaps = np.abs(windows[:, None] - causal(name) // WINDOW).min(axis=1)
    figures(r2=r2, h2=model.heritability_, groups=len(gaps), causal=np.sum(gaps == 0))
    assert r2 >= floor
    assert model.heritability_ == pytest.approx(TRAITS[name][1], abs=0.03)


@pytest.mark.table("prediction")
def test_prediction_of_a_trait_that_no_rule_was_chosen_on(row, figures):
    y = simulated(X := cohort().read(), np.random.default_rng(2031), *TRAITS["height"])[0]
    fits = (GroupSplicingRegressor(mixed=m).fit(X[:TRAINING], y[:TRAINING]) for m in (True, False))
    r2, plain = (model.score(X[TRAINING:], y[TRAINING:]) for model in fits)
    figures(r2=r2, plain=plain)
    row("prediction", "Another trait like height", f"{r2:.3f}", f"Without `--mixed`: {plain:.3f}")
    assert r2 >= plain + 0.07


def test_odds_ratios_and_the_liability(figures):
    """Beside each lead's own logistic regression, which is plink2's."""
    X, y = cohort().read(), trait("disease").y == 2
    covariates = pd.read_csv(f"{cohort().stem}.covar", sep="\t").iloc[:, 2:].to_numpy()
    model = GroupSplicingClassifier(prevalence=0.1, device="cpu").fit(X, y, covariates=covariates)
    leads = model.summary().query("abs(lead_frequency - 0.5) > 0.43")
    calls = X[:, pd.Index(X.variants["id"]).get_indexer(leads["lead"])].to_numpy().T
    plain = np.array(
        [
            sm.Logit(y, np.column_stack([own, y**0, covariates])).fit(disp=False).params[0]
            for own in calls
        ]
    )
    ratios, harms = leads["lead_effect"] / plain, plain * (0.5 - leads["lead_frequency"]) > 0
    protective, harmful = ratios[~harms].mean(), ratios[harms].mean()
    figures(
        protective=protective, harmful=harmful, h2=model.heritability_, se=model.heritability_se_
    )
    assert abs(protective - harmful) <= 0.06
    assert model.heritability_ == pytest.approx(0.3, abs=0.03)


def confounded(kind, rng, n):
    """No variant has an effect."""
    if kind == "families":
        return rng.normal(0, 0.3**0.5, n)[np.arange(n) // SIBLINGS] + rng.normal(0, 0.7**0.5, n)
    y = 0.5 * (np.arange(n) >= n // 2) + rng.standard_normal(n)
    return 1.0 * (y > np.quantile(y, 0.9)) if kind == "cases" else y


@pytest.mark.parametrize("kind", ["populations", "cases", "families"])
@pytest.mark.parametrize(("size", "count"), [(SMALL, 100), ({}, 30)], ids=["small", "whole"])
def test_confounded_noise(kind, size, count, figures):
    people = People(**size, siblings=True) if kind == "families" else People(**size, split=200)
    X, rng = related(people).fileset.read(), np.random.default_rng([2030, *kind.encode()])
    family = Logistic if kind == "cases" else Gaussian
    responses = [(family, confounded(kind, rng, len(X))) for _ in range(count)]
    data = Data.check(X, responses[0][1], None, None)
    analysis = Analysis(family, Settings(mixed=True, effects="adaptive"), WINDOW, "cpu")
    results = [fitted.result for fitted in analysis.each_fitted(data, responses)]
    entered = np.mean([result.size > 0 for result in results])
    plain = Analysis(family, Settings(effects="adaptive", mixed=False), WINDOW, "cpu").fit(data)
    inflation = np.mean([result.inflation for result in results])
    figures(entered=entered, inflation=inflation, plain_inflation=plain.inflation, plain=plain.size)
    assert entered <= 0.1
    assert plain.inflation < 1.3 or any("Inflation" in note for note in plain.cautions)


@pytest.mark.headline
@pytest.mark.skipif(not shutil.which("bolt"), reason="BOLT-LMM is not installed")
@pytest.mark.table("bolt")
def test_beside_bolt(tmp_path, row, figures):
    """Both train on 10,000 people of two populations, and predict 2,000 more. No rule was chosen on
    this trait, which is like the lipid."""
    own = related(People(12_000, 1000, split=200))
    X, stem, out = own.fileset.read(), own.fileset.stem, tmp_path / "bolt"
    test = np.arange(len(X)) % 6 == 0
    table = pd.read_csv(f"{stem}.pheno", sep="\t").rename(columns={"#FID": "FID"})
    table["lipid"] = y = simulated(X, np.random.default_rng(2031), *TRAITS["lipid"])[0]
    table[~test].to_csv(pheno := tmp_path / "pheno", sep="\t", index=False)
    table[test].iloc[:, :2].to_csv(held := tmp_path / "held", sep="\t", index=False, header=False)
    ours = np.median([own._replace(flags=["--pheno", pheno]).fit(*FLAGS)[0] for _ in range(3)])
    given = ["--bfile", stem, "--remove", held, "--phenoFile", pheno, "--phenoCol", "lipid"]
    written = ["--statsFile", f"{out}.stats", "--predBetasFile", f"{out}.betas"]
    command = ["bolt", "--lmm", "--LDscoresUseChip", "--numThreads", THREADS[1]]
    theirs = process([*command, *given, *written])[0]

    def r2(path, *names):
        ids, alleles, weights = pd.read_csv(path, sep="\t")[list(names)].to_numpy().T
        assert set(alleles) == {"A"}
        columns = pd.Index(X.variants["id"]).get_indexer(ids)
        score = X[test, :].to_numpy()[:, columns] @ weights.astype(float)
        return 1 - np.var(y[test] - score) / np.var(y[test])

    mine = r2(f"{stem}.coef.tsv", "id", "effect_allele", "weight")
    bolt = r2(f"{out}.betas", "SNP", "ALLELE1", "BETA")
    figures(ours=ours, bolt=theirs, speed=theirs / ours, r2=mine, bolt_r2=bolt)
    row("bolt", "gsplice, `--mixed`", f"{mine:.3f}", duration(ours))
    row("bolt", "BOLT-LMM", f"{bolt:.3f}", duration(theirs))
    case = "A polygenic score from 10,000 people, with `--mixed`: held-out R²; time"
    cells = f"{mine:.3f}; {duration(ours)}", f"BOLT-LMM: {bolt:.3f}; {duration(theirs)}"
    row("headline", case, *cells, place=1)
    assert theirs >= 10 * ours
    assert mine >= bolt


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_few_samples_at_a_million_variants(tmp_path, figures):
    own = Fileset.simulate(tmp_path / "wide", 1000, 1_000_000).trait("y", 3, 0.3)
    own.fit(*FLAGS)
    ours, plain = np.min([(own.fit(*FLAGS)[0], own.fit()[0]) for _ in range(2)], axis=0)
    figures(ours=ours, plain=plain, ratio=ours / plain)
    assert ours <= 9.5 * plain
