"""The search at a false-discovery rate of 0.05. No rule was chosen on these traits."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor, datasets, io
from tests.support.traits import standard

from .linked_cohort import PER_CHROMOSOME, TITLES, People, causal, cohort, related, trait
from .summaries import panel, scanned
from .tables import beside_the_usual

pytest.importorskip("msprime")
GAINS, MOST_FALSE = {"lipid": 1.15, "height": 1.3}, 0.065


def judged(X, columns, true, per_chromosome=PER_CHROMOSOME, populations=1):
    """The causal variants that some column tags at r² 0.5; and the share that tag none at 0.1."""
    tagged, best = 0, []
    for chromosome in np.unique(columns // per_chromosome):
        ours, theirs = (own[own // per_chromosome == chromosome] for own in (columns, true))
        each = np.split(X[:, np.append(ours, theirs)].to_numpy(), populations)
        calls = standard(np.vstack([own - own.mean(axis=0) for own in each]))
        squares = (calls[:, : len(ours)].T @ calls[:, len(ours) :] / len(X)) ** 2
        tagged += np.sum(squares.max(axis=0) >= 0.5)
        best += squares.max(axis=1, initial=0).tolist()
    return tagged, np.mean(np.less(best, 0.1))


def signals(fileset):
    """Of the last fit: each sparse group's variants, and the other groups' leads."""
    groups, weights = (
        pd.read_csv(f"{fileset.stem}.{end}.tsv", sep="\t") for end in ("groups", "coef")
    )
    own = weights["weight"] - weights.get("background", 0)
    sparse = weights["groups"].isin(groups["group"][groups["effect"] == "sparse"])
    ids = {*groups["lead"], *weights["id"][sparse & (own.abs() > 1e-5 * own.abs().max())]}
    return np.sort(pd.Index(fileset.read().variants["id"]).get_indexer(list(ids)))


@cache
def both(name):
    """By default and with --fdr: the seconds, the causal variants tagged, and the false share."""
    own, X = trait(name), io.read_plink(panel(10_000))
    return [
        (own.fit(*flags)[0], *judged(X, signals(own.fileset), causal(name)))
        for flags in ((), ("--fdr", 0.05))
    ]


@pytest.mark.parametrize("name", TITLES)
@pytest.mark.table("loci")
def test_a_heritable_trait(name, row, figures):
    (_, usual, false_by_default), (_, tagged, false) = both(name)
    figures(default=usual, tagged=tagged, gain=tagged / usual, false=false)
    row("loci", TITLES[name], usual, f"{false_by_default:.1%}", tagged, f"{false:.1%}")
    assert tagged >= GAINS.get(name, 1) * usual
    assert false <= MOST_FALSE


@pytest.mark.table("extras")
def test_time_on_height(row, figures):
    own = trait("height")
    usual, ours = np.median([(own.fit()[0], own.fit("--fdr", 0.05)[0]) for _ in range(3)], axis=0)
    figures(usual=usual, ours=ours, ratio=ours / usual)
    row("extras", "`--fdr 0.05`", *beside_the_usual(ours, usual))
    assert ours <= 1.5 * usual


@pytest.mark.parametrize("name", GAINS)
def test_summary_statistics(name, figures):
    table, X, found = io.read_sumstats(scanned(name)), io.read_plink(panel(10_000)), []
    for fdr in (None, 0.05):
        weights = GroupSplicingRegressor(fdr=fdr, effects="sparse").fit_summary(table, X).coef_
        found.append(judged(X, np.flatnonzero(weights), causal(name)))
    figures(gain=found[1][0] / found[0][0], false=found[1][1])
    assert found[1][0] > found[0][0]
    assert found[1][1] <= MOST_FALSE


def test_two_populations(figures):
    """Ten traits, which also differ between the populations."""
    people, rng, found = People(12_000, 1000, split=200), np.random.default_rng(2028), []
    X = related(people).fileset.read()
    for _ in range(10):
        true = rng.choice(X.shape[1], 100, replace=False)
        calls = X[:, true].to_numpy()
        genetic = calls @ (rng.standard_normal(100) / calls.std(axis=0))
        y = (
            0.65 * genetic / genetic.std()
            + rng.standard_normal(len(X))
            + 0.3 * (np.arange(len(X)) < 6000)
        )
        leads = GroupSplicingRegressor(fdr=0.05).fit(X, y).summary()["lead"]
        columns = pd.Index(X.variants["id"]).get_indexer(leads)
        found.append(judged(X, columns, true, people.per_chromosome, 2))
    tagged, false = np.mean(found, axis=0)
    figures(tagged=tagged, false=false)
    assert tagged >= 30
    assert false <= MOST_FALSE


@pytest.mark.parametrize("correlation", ["exponential", "constant"])
def test_the_papers_settings(correlation, figures):
    make, found = (
        partial(datasets.make_group_regression, 500, 1000, 3, 10, correlation=correlation),
        [],
    )
    for seed in range(5000, 5200):
        X, y, groups, _, true = make(random_state=seed)
        right = np.isin(GroupSplicingRegressor(groups, fdr=0.05).fit(X, y).selected_groups_, true)
        found.append((right.sum() / 10, np.sum(~right) / max(len(right), 1)))
    power, false = np.mean(found, axis=0)
    figures(power=power, false=false)
    assert power >= 0.5
    assert false <= MOST_FALSE


@pytest.mark.table("errors")
def test_noise(row, figures):
    X, rng = cohort().read()[:5000, :20_000], np.random.default_rng(2028)
    model, x = GroupSplicingRegressor(fdr=0.05), X[:, [7777]].to_numpy()[:, 0]
    noise, planted = (
        [
            len(model.fit(X, rng.standard_normal(5000) + size * x / x.std()).selected_groups_) > 0
            for _ in range(count)
        ]
        for size, count in ((0, 300), (0.1, 20))
    )
    figures(noise=np.mean(noise), power=np.mean(planted))
    case = "5,000 people of the cohort, with `--fdr 0.05`"
    row("errors", case, f"{np.mean(noise):.1%}", f"{np.mean(planted):.0%}", place=3)
    assert np.mean(noise) <= 0.07
    assert np.mean(planted) >= 0.8
