"""The search on the cohort with linkage: its speed beside plink2, its memory, and what it finds."""

import shutil
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor, MultiTaskGroupSplicing

from .genotype_files import WINDOW
from .linked_cohort import (
    TITLES,
    People,
    causal,
    cohort,
    larger,
    related,
    scan,
    trait,
    uneven_genes,
)
from .measure import seconds
from .tables import beside_a_scan, beside_the_usual, duration, feeding

pytest.importorskip("msprime")
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
#: The least speed, as a multiple of a scan's.
FLOORS = {"oligo": 3, "lipid": 2, "height": 1.5, "disease": 1.5, "time": 1.3, "count": 1}
HEADLINE = "lipid", "height", "disease"
#: What a search on the whole Gram matrix finds (release f9b85d7): causal windows, and groups
#: over two windows from any causal variant. One trait of counts has too few windows to tell 97%.
RELEASED = {
    "oligo": (16, 0),
    "lipid": (74, 2),
    "height": (250, 1),
    "disease": (47, 0),
    "time": (50, 0),
    "count oligo_count liability_count": (27 + 20 + 108, 0),
}


def found(own, name):
    """Of the last fit: its groups, its causal windows, and its groups far from any."""
    leads = pd.read_csv(f"{own.fileset.stem}.groups.tsv", sep="\t")["lead"]
    windows = pd.Index(own.fileset.read().variants["id"]).get_indexer(leads) // WINDOW
    distances = np.abs(windows[:, None] - causal(name) // WINDOW).min(axis=1)
    return len(windows), int(np.sum(distances == 0)), int(np.sum(distances > 2))


@cache
def in_turn_with_a_scan(names):
    """By trait, the medians of three rounds: its seconds and peak, and the scan's seconds."""
    traits = [trait(name) for name in names]
    traits[0].fit()  # fills the kernel cache, and the page cache
    fits, scans = zip(*(([own.fit() for own in traits], scan()) for _ in range(3)), strict=True)
    medians = zip(names, np.median(fits, axis=0), strict=True)
    return {name: (*own, np.median(scans)) for name, own in medians}


@needs_plink2
@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.headline] * (k in HEADLINE)) for k in FLOORS]
)
@pytest.mark.table("cohort")
def test_a_trait_beside_a_scan(name, row, figures):
    together = tuple(k for k in FLOORS if (k in HEADLINE) == (name in HEADLINE))
    ours, peak, theirs = in_turn_with_a_scan(together)[name]
    beyond = (peak - cohort().bytes) / 1e9
    figures(ours=ours, plink2=theirs, speed=theirs / ours, beyond_gb=beyond)
    row("cohort", TITLES[name], *beside_a_scan(ours, theirs, beyond))
    case = f"50,000 × 100,000 linked genotypes: {name}" if name == "lipid" else f"The same: {name}"
    row("headline", case, duration(ours), f"One `plink2 --glm` scan: {duration(theirs)}")
    assert beyond <= 1
    assert theirs / ours >= FLOORS[name]


@pytest.mark.parametrize(
    "name", feeding("extras", ["height"], ["lipid", "height", "disease", "time"])
)
def test_credible_sets_add_little(name, row, figures):
    plain = trait(name)
    times = [(plain.fit()[0], plain.fit("--credible-sets")[0]) for _ in range(3)]
    usual, ours = np.min(times, axis=0)
    figures(ours=ours, usual=usual, ratio=ours / usual)
    row("extras", "`--credible-sets`", *beside_the_usual(ours, usual))
    assert ours <= 1.5 * usual


@pytest.mark.parametrize("names", RELEASED)
def test_what_is_found(names, figures):
    rows, (windows, far) = [], RELEASED[names]
    for name in names.split():
        (own := trait(name)).fit()
        rows.append(found(own, name))
        figures(trait=name, **dict(zip(("groups", "causal", "far"), rows[-1], strict=True)))
    _, right, wrong = np.sum(rows, axis=0)
    assert right >= 0.97 * windows
    assert wrong <= far + 1


def test_several_responses_and_cross_validation(figures):
    """Each response, or fold, may cost twice what a plain fit does."""
    X, (lipid, *others) = cohort().read(), (trait(name).y for name in ("lipid", "oligo", "noise"))
    runs = [
        (GroupSplicingRegressor(WINDOW, device="cpu"), lipid),
        (MultiTaskGroupSplicing(WINDOW, device="cpu"), np.column_stack([lipid, *others])),
        (GroupSplicingRegressor(WINDOW, criterion="cv", device="cpu"), lipid),
    ]
    runs[0][0].fit(X, lipid)
    plain, responses, folds = (seconds(partial(model.fit, X, y)) for model, y in runs)
    figures(plain=plain, three_responses=responses, five_folds=folds)
    assert responses <= 2 * 3 * plain
    assert folds <= 2 * 6 * plain


@pytest.mark.parametrize("case", ["missing calls", "skewed errors", "uneven genes"])
@pytest.mark.table("extras")
def test_an_awkward_height(case, row, figures):
    plain = trait("height")
    own = trait("skewed" if case == "skewed errors" else "height", case == "missing calls")
    groups = uneven_genes() if case == "uneven genes" else None
    usual, ours = np.min([(plain.fit()[0], own.fit(groups=groups)[0]) for _ in range(2)], axis=0)
    figures(ours=ours, usual=usual, ratio=ours / usual)
    row("extras", case.capitalize(), *beside_the_usual(ours, usual), place=1)
    assert ours <= 2 * usual


@pytest.mark.table("extras")
def test_very_wide_genes(tmp_path, row, figures):
    """8,000 × 30,000. Six genes have 500 to 4,000 variants, and the others a median of 27."""
    own = related(People(8000, 1500)).fileset.trait("y", 10, 0.13)
    ordinary = np.random.default_rng(0).lognormal(3.3, 1.3, 1000).clip(1, 4000).astype(int)
    sizes = np.insert(ordinary, 40 * np.arange(6), [4000, 3000, 2000, 1500, 1000, 500])
    genes = np.repeat(np.arange(len(sizes)), sizes)[:30_000]
    table = pd.DataFrame({"variant": own.fileset.read().variants["id"], "group": genes})
    table.to_csv(path := tmp_path / "genes.tsv", sep="\t", index=False)
    times = [(own.fit()[0], own.fit(groups=["--groups", path])[0]) for _ in range(2)]
    usual, ours = np.min(times, axis=0)
    figures(ours=ours, windows=usual, ratio=ours / usual)
    case = "Genes of up to 4,000 variants, in a study of 8,000 × 30,000"
    row("extras", case, *beside_the_usual(ours, usual), place=2)
    assert ours <= 10 * usual


@pytest.mark.table("extras")
def test_ten_times_the_data(row, figures):
    small, large = trait("height"), larger()
    small.fit()
    usual = np.median([small.fit()[0] for _ in range(3)])
    ours, peak = min(large.fit() for _ in range(2))  # the first brings the file into memory
    groups = len(pd.read_csv(f"{large.fileset.stem}.groups.tsv", sep="\t"))
    beyond = (peak - large.fileset.bytes) / 1e9
    figures(ours=ours, usual=usual, ratio=ours / usual, groups=groups, beyond_gb=beyond)
    case = f"Ten times the data: 200,000 × 250,000, with {beyond:.1f} GB beyond the `.bed`"
    row("extras", case, *beside_the_usual(ours, usual), place=1)
    assert ours <= 13 * usual
