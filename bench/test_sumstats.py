"""Summary statistics with panels of other people. No rule was chosen on these traits."""

import os
import shutil
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from gsplice_gpu import GroupSplicingRegressor, credible_sets, io
from tests.support.traits import standard
from tests.test_manual import follow

from . import summaries
from .genotype_files import THREADS
from .linked_cohort import PER_CHROMOSOME, TITLES, causal, cohort, scan, trait
from .measure import process, seconds
from .peers import R
from .summaries import STUDY, judged, panel, scanned, statistics_of
from .tables import beside_a_scan, duration, feeding

pytest.importorskip("msprime")
pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
needs_peers = pytest.mark.skipif(
    "VIPRS_PYTHON" not in os.environ, reason="VIPRS_PYTHON does not name a Python with the peers"
)
SHARES = {STUDY: (0.97, 0.97), 10_000: (0.9, 0.75), 2000: (0.8, 0.6), 500: (0.7, 0.45)}
TOOLS = {"ours": "gsplice", "cojopy": "COJO", "susier": "susieR"}
BLOCK = 1000  # variants, for susieR


def peer(*arguments):
    command = [os.environ["VIPRS_PYTHON"], Path(__file__).with_name("sumstats_worker.py")]
    done = subprocess.run([*command, *map(str, arguments)], check=True, capture_output=True)
    return done.stdout.decode().split()


def fit(statistics, size, **options):
    return GroupSplicingRegressor(**options).fit_summary(statistics, io.read_plink(panel(size)))


def few_are_false(loci, false):
    return loci > 0 and false <= max(0.04 * (loci + false), 2)


def covariates():
    return pd.read_csv(f"{cohort().stem}.covar", sep="\t").iloc[:, 2:].to_numpy()


@cache
def of_the_genotypes(name):
    X, y = io.read_plink(panel(STUDY)), trait(name).y[:STUDY]
    model = GroupSplicingRegressor().fit(X, y, covariates=covariates()[:STUDY])
    return judged(model.summary()["lead"], causal(name))[0]


@pytest.mark.parametrize("size", SHARES)
@pytest.mark.parametrize("name", ["lipid", "height"])
@pytest.mark.table("panels")
def test_loci(name, size, row, figures):
    loci, false = judged(fit(io.read_sumstats(scanned(name)), size).summary()["lead"], causal(name))
    figures(loci=loci, false=false, share=(share := loci / of_the_genotypes(name)))
    people = "The study itself" if size == STUDY else f"{size:,} others"
    row("panels", people, TITLES[name], loci, f"{share:.0%}", false)
    assert few_are_false(loci, false)
    assert share >= SHARES[size][name == "height"]


@pytest.mark.parametrize("size", SHARES)
@pytest.mark.parametrize("fault", ["flipped", "halved", "inflated", "disease"])
def test_false_groups(fault, size, figures):
    rng, found = np.random.default_rng(2027), {}
    for name in ["disease"] if fault == "disease" else ["lipid", "height"]:
        table = io.read_sumstats(scanned(name))
        if fault == "flipped":
            table.loc[rng.random(len(table)) < 0.01, "z"] *= -1
        elif fault == "inflated":
            table[["z", "se"]] *= [1.5, 1 / 1.5]
        elif fault == "halved":
            X, y = io.read_plink(panel(STUDY)), (trait(name).y - 0.2 * covariates()[:, 0])[:STUDY]
            table, half = statistics_of(X, y), statistics_of(X[::2], y[::2])
            table.loc[rows] = half[rows := rng.random(len(table)) < 0.2]
        found[name] = judged(fit(table, size).summary()["lead"], causal(name))
    figures(**found)
    assert all(few_are_false(*own) for own in found.values())


@pytest.mark.parametrize(
    ("size", "effects"),
    feeding("errors", [(500, "auto")], [(500, "auto"), (500, "all"), (2000, "auto")]),
)
def test_noise(size, effects, row, figures):
    """On two chromosomes, with 1% of the alleles flipped. A planted variant has a χ² of 50."""
    rng, model = np.random.default_rng(2027), GroupSplicingRegressor(effects=effects)
    X, others = (io.read_plink(panel(own))[:, : 2 * PER_CHROMOSOME] for own in (STUDY, size))

    def selects(value):
        table = statistics_of(X, value + rng.standard_normal(STUDY))
        table.loc[rng.random(len(table)) < 0.01, "beta"] *= -1
        return len(model.fit_summary(table, others).selected_groups_) > 0

    rate = np.mean([selects(0) for _ in range(300)])
    planted = (standard(X[:, j].to_numpy()[:, 0]) for j in rng.integers(X.shape[1], size=30))
    power = np.mean([selects((50 / STUDY) ** 0.5 * calls) for calls in planted])
    figures(error_rate=rate, power=power)
    case = f"Summary statistics with 1% of the alleles flipped, and a panel of {size}"
    row("errors", case, f"{rate:.1%}", f"{power:.0%}", place=3)
    assert rate <= 0.07
    assert power >= (0.85 if effects == "auto" else 0.5)


@pytest.mark.parametrize("name", ["lipid", "height"])
def test_credible_sets(name, figures):
    table, others = io.read_sumstats(scanned(name)), io.read_plink(panel(2000))
    sets = credible_sets(fit(table, 2000), table, others)
    causes = others.variants["id"].iloc[causal(name)]
    each = sets["lead"].isin(causes).groupby([sets["signal"], sets["signal_lead"]])
    figures(sets=each.ngroups, hold_the_cause=each.any().mean(), median_size=each.size().median())
    assert each.any().mean() >= 0.9


def command(statistics, stem, out):
    given = ["--sumstats", statistics, "--bfile", stem, *THREADS, "--out", out]
    return [sys.executable, "-m", "gsplice_gpu", "fit", *given]


@pytest.mark.parametrize("name", ["lipid", "height"])
@pytest.mark.table("cohort")
def test_beside_a_scan(name, tmp_path, row, figures):
    own = command(scanned(name), panel(10_000), tmp_path / "o")
    ours, peak, theirs = np.median([(*process(own), scan()) for _ in range(3)], axis=0)
    figures(ours=ours, plink2=theirs, scans=ours / theirs)
    beyond = (peak - os.path.getsize(f"{panel(10_000)}.bed")) / 1e9
    case = f"{TITLES[name]}, `--sumstats` with a panel of 10,000"
    row("cohort", case, *beside_a_scan(ours, theirs, beyond), place=2)
    assert ours <= theirs / 2


def test_a_million_variants(tmp_path, figures):
    stem = summaries.million()
    took, peak = process(command(f"{stem}.tsv", stem, tmp_path / "o"))
    beyond = (peak - os.path.getsize(f"{stem}.bed")) / 1e9
    groups = len(pd.read_csv(tmp_path / "o.groups.tsv", sep="\t"))
    figures(seconds=took, beyond_gb=beyond, groups=groups)
    assert took <= 90
    assert beyond <= 2
    assert groups > 1000


@needs_peers
@pytest.mark.table("prediction")
def test_prediction_beside_viprs(tmp_path, row, figures):
    """With the panel of 2,000, in the 8,000 people who are in neither it nor the study."""
    test, path, out = slice(STUDY, STUDY + 8000), scanned("height"), tmp_path / "viprs"
    X, y = cohort().read()[test], (trait("height").y - 0.2 * covariates()[:, 0])[test]
    ours = process([*command(path, panel(2000), tmp_path / "o"), "--mixed"])[0]
    theirs = seconds(lambda: peer("viprs", panel(2000), path, out))
    mine = io.load_model(tmp_path / "o.model.json").predict(X)
    weights = pd.read_csv(out, sep="\t").set_index("SNP").loc[X.variants["id"]]
    weights = np.where(weights["A1"] == "A", 1, -1) * weights["BETA"].to_numpy()
    parts = np.array_split(np.arange(len(weights)), 100)
    scores = sum(standard(X[:, own].to_numpy()) @ weights[own] for own in parts)
    r2, viprs_r2 = (np.corrcoef(own, y)[0, 1] ** 2 for own in (mine, scores))
    figures(ours=ours, viprs=theirs, r2=r2, viprs_r2=viprs_r2)
    case = "The cohort's height, from summary statistics and a panel of 2,000"
    row("prediction", case, f"{r2:.3f}", f"VIPRS: {viprs_r2:.3f}")
    assert r2 >= viprs_r2 - 0.01


def by_each(table, X, folder, cojo=True):
    """For one chromosome, with the table in the panel's order and alleles: each method's seconds
    and its signals' IDs."""
    model, calls = GroupSplicingRegressor(), X.to_numpy().astype(np.float32)
    found = {"ours": (seconds(lambda: model.fit_summary(table, X), 3), model.summary()["lead"])}
    names = {
        "id": "SNP",
        "effect_allele": "A1",
        "other_allele": "A2",
        "frequency": "freq",
        "n": "N",
    }
    theirs = table.assign(b=table["z"] * table["se"], p=2 * ndtr(-table["z"].abs()))
    theirs.rename(columns=names).to_csv(folder / "cojo.tsv", sep="\t", index=False)
    np.save(folder / "calls.npy", calls)
    if cojo:
        took, *ids = peer("cojo", folder / "cojo.tsv", folder / "calls.npy")
        found["cojopy"] = float(took), ids
    script = (
        f"result <- unlist(lapply(split(seq_along(y), (seq_along(y) - 1) %/% {BLOCK}), "
        "function(k) {fit <- susieR::susie_rss(y[k], cor(X[, k]), n=n); "
        "k[unlist(lapply(fit$sets$cs, function(s) s[which.max(fit$pip[s])]))]}))"
    )
    took, places = R.run(script, calls, table["z"], n=table["n"].median())
    return found | {"susier": (took, table["id"].iloc[places.astype(int) - 1])}


@needs_peers
@pytest.mark.skipif(not R.has("susieR"), reason="susieR is not installed")
@pytest.mark.headline
@pytest.mark.table("cojo")
def test_a_small_panel_beside_cojo_and_susie(tmp_path, row, figures):
    """The lipid trait's first five chromosomes, one at a time, with the panel of 500."""
    table, X = io.read_sumstats(scanned("lipid")), io.read_plink(panel(500))
    table = in_the_panels_order(table, X)
    each, varies = [], X.to_numpy().std(axis=0) > 0
    for number in map(str, range(1, 6)):
        rows = (table["chrom"] == number).to_numpy() & varies
        each.append(by_each(table[rows], X[:, rows], tmp_path))
    found = {
        name: (
            sum(own[name][0] for own in each),
            *judged(np.hstack([own[name][1] for own in each]), causal("lipid")),
        )
        for name in each[0]
    }
    figures(**{name: "{:.1f} s, {} loci, {} false".format(*own) for name, own in found.items()})
    for name, (took, *counts) in found.items():
        row("cojo", TOOLS[name], *counts, duration(took))
    ours, *peers = ("{1}; {2}".format(*own) for own in found.values())
    case = "Summary statistics with a panel of 500: true loci; false ones"
    row("headline", case, ours, "COJO: {}. susieR: {}".format(*peers), place=3)
    assert few_are_false(*found["ours"][1:])
    assert found["ours"][0] < min(found["cojopy"][0], found["susier"][0])


def in_the_panels_order(table, X):
    table = table.set_index("id").reindex(X.variants["id"]).reset_index()
    swapped = table["effect_allele"] != X.variants["allele1"]
    alleles = {"effect_allele": X.variants["allele1"], "other_allele": X.variants["allele2"]}
    return table.assign(
        z=table["z"].mask(swapped, -table["z"]),
        frequency=(swapped - table["frequency"]).abs(),
        **alleles,
    )


@needs_peers
@pytest.mark.skipif(not R.has("susieR"), reason="susieR is not installed")
@pytest.mark.table("height")
def test_real_height(real_data, tmp_path, row, figures):
    """Beside the 37 signals that Yengo et al. (2018) found on chromosome 22. cojopy is too
    slow for its 16,000 variants."""
    folder = Path(*peer("height"))
    X = io.read_plink(folder / "1000G_eur_chr22")
    table = in_the_panels_order(io.read_sumstats(folder / "ukb_height_chr22.fastGWA.gz"), X)
    rows = table["z"].notna().to_numpy()
    published = pd.read_csv(Path(os.environ["GSPLICE_DATA"], "height_chr22.signals.tsv"), sep="\t")
    found = {}
    for name, (took, ids) in by_each(table[rows], X[:, rows], tmp_path, cojo=False).items():
        positions = X.variants.set_index("id")["pos"][list(ids)].to_numpy()
        near = np.abs(positions[:, None] - published["position"].to_numpy()) <= 1e5
        found[name] = took, len(near), near.any(axis=1).sum(), near.any(axis=0).sum()
        row("height", TOOLS[name], *found[name][1:])
    text = "{:.1f} s, {} signals, {} near a published one, {} covered"
    figures(**{name: text.format(*own) for name, own in found.items()})
    _, signals, near, covered = found["ours"]
    assert near >= 0.7 * signals
    assert covered >= 15


@needs_peers
def test_the_how_to(tmp_path, monkeypatch):
    shutil.copytree(*peer("height"), tmp_path / "magenpy" / "data")
    monkeypatch.chdir(tmp_path)
    printed, names = follow("docs/sumstats.md")
    assert "Warning" not in printed
    assert set(names["sets"]["signal"]) == set(pd.read_csv("height.groups.tsv", sep="\t")["group"])
