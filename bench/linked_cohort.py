"""A cohort with coalescent linkage, and traits from one of no signal to a highly polygenic one.

It takes five minutes to simulate, and is kept in `.benchmarks/cohort`, or in GSPLICE_BENCH_CACHE.
"""

import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.designs.genotypes import BED_MAGIC
from gsplice_gpu.io import read_plink

from .genotype_files import SIBLINGS, THREADS, WINDOW, Fileset, Trait
from .measure import process

SAMPLES, CHROMOSOMES, PER_CHROMOSOME, SPACING = 50_000, 20, 5000, 4000
LARGER_SAMPLES, LARGER_CHROMOSOMES = 200_000, 50
POPULATION, LEAST_FREQUENCY, COVARIATES = 10_000, 0.01, 10
#: The number of causal variants, their share of the variance, and their effects' degrees of
#: freedom.
TRAITS = {
    "noise": (0, 0.0, 1000),
    "oligo": (30, 0.1, 1000),
    "lipid": (300, 0.3, 3),
    "height": (2000, 0.5, 1000),
    "liability": (300, 0.3, 1000),
}
#: Traits made from another's genetic value, and the flags that name their family.
DERIVED = {
    "skewed": ("height", []),
    "disease": ("liability", []),
    "time": ("lipid", ["--family", "cox", "--event-name", "event"]),
    "count": ("lipid", ["--family", "poisson"]),
    "oligo_count": ("oligo", ["--family", "poisson"]),
    "liability_count": ("liability", ["--family", "poisson"]),
}
#: As the manual calls them.
TITLES = {
    "oligo": "30 causal variants",
    "lipid": "Lipid",
    "height": "Height",
    "skewed": "Height, skewed errors",
    "disease": "Disease",
    "time": "Survival",
    "count": "Counts",
}
CACHE = Path(os.environ.get("GSPLICE_BENCH_CACHE", Path(__file__).parents[1] / ".benchmarks"))


class People(NamedTuple):
    """With `split`, the two halves are populations that parted so many generations ago. With
    `siblings`, each four have the same parents."""

    samples: int = SAMPLES
    per_chromosome: int = PER_CHROMOSOME
    split: int = 0
    siblings: bool = False


def _ancestry(people, number):
    import msprime

    history = msprime.Demography.isolated_model([POPULATION] * (3 if people.split else 1))
    samples = people.samples // (1 + people.siblings)
    if people.split:
        history.add_population_split(people.split, derived=[0, 1], ancestral=2)
    return msprime.sim_ancestry(
        dict.fromkeys((0, 1), samples // 2) if people.split else samples,
        demography=history,
        sequence_length=people.per_chromosome * SPACING,
        recombination_rate=1e-8,
        random_seed=number,
    )


def _inheritance(people, rng):
    """For a position, which simulated haplotypes each sample has, as (2, samples)."""
    if not people.siblings:
        return lambda _: np.arange(2 * people.samples).reshape(-1, 2).T
    parents = 4 * (np.arange(people.samples) // SIBLINGS) + np.array([[0], [2]])
    first, crossover = rng.integers(2, size=parents.shape), rng.exponential(1e8, parents.shape)
    return lambda position: parents + (first ^ (position > crossover))


def _chromosome(people, number):
    """The positions and packed calls of a random choice among its common variants."""
    import msprime

    history, rng = _ancestry(people, number), np.random.default_rng(number)
    # A site is common with probability 4 N μ log((1 − f) / f). This rate gives 30% to spare.
    common = 4 * POPULATION * np.log(1 / LEAST_FREQUENCY - 1)
    rate = 1.3 / SPACING / common
    mutated = msprime.sim_mutations(history, rate, model="binary", random_seed=number)
    found, haplotypes = {}, _inheritance(people, rng)
    for site in mutated.variants(copy=False):
        if abs(site.genotypes.mean() - 0.5) <= 0.5 - LEAST_FREQUENCY:
            copies = site.genotypes[haplotypes(site.position)].sum(axis=0, keepdims=True)
            found[int(site.position) + 1] = CALLS.pack(CALLS.encode(copies)).tobytes()
    chosen = rng.choice(list(found), people.per_chromosome, replace=False)
    return {position: found[position] for position in np.sort(chosen)}


def _write_genotypes(stem, people):
    with open(f"{stem}.bed", "wb") as bed, ProcessPoolExecutor() as pool:
        bed.write(BED_MAGIC)
        lines, each = [], pool.map(partial(_chromosome, people), range(1, CHROMOSOMES + 1))
        for number, rows in enumerate(each, 1):
            bed.writelines(rows.values())
            lines += [f"{number} {number}:{at} 0 {at} A G\n" for at in rows]
    Path(f"{stem}.bim").write_text("".join(lines))
    Path(f"{stem}.fam").write_text("".join(f"p{i} p{i} 0 0 0 -9\n" for i in range(people.samples)))


def _write_traits(stem, laws=TRAITS):
    X, rng = read_plink(stem), np.random.default_rng(0)
    ids = X.samples[["fid", "iid"]].set_axis(["#FID", "IID"], axis=1)
    covariates = pd.DataFrame(rng.standard_normal((len(X), COVARIATES))).add_prefix("C")
    traits, causal, values = {}, {}, {}
    for name, (count, share, freedom) in laws.items():
        causal[name], genetic = rng.choice(X.shape[1], count, replace=False), np.zeros(len(X))
        for first in range(0, count, 100):
            calls = X[:, causal[name][first : first + 100]].to_numpy()
            effects = rng.standard_t(freedom, calls.shape[1]) / calls.std(axis=0)
            genetic += calls @ effects
        genetic *= np.sqrt(share / (genetic.var() or 1))
        errors = rng.normal(0, np.sqrt(1 - share), len(X))
        values[name] = genetic - genetic.mean()
        traits[name] = values[name] + errors + 0.2 * covariates["C0"]
    if laws is TRAITS:
        traits |= _derived(traits["liability"], values, rng)
        causal |= {name: causal[source] for name, (source, _) in DERIVED.items()}
    for end, table in (("pheno", pd.DataFrame(traits)), ("covar", covariates)):
        ids.join(table).to_csv(f"{stem}.{end}", sep="\t", index=False, float_format="%.5f")
    np.savez(f"{stem}.causal.npz", **causal)


def _derived(liability, values, rng):
    skewed = np.exp(0.5 * rng.standard_normal(SAMPLES))
    onset, lost = rng.exponential(50 * np.exp(-2 * values["lipid"])), rng.uniform(5, 15, SAMPLES)
    return {
        "skewed": values["height"] + np.sqrt(0.5) * skewed / skewed.std(),
        "disease": 1 + (liability > liability.quantile(0.9)),
        "time": 0.01 + np.minimum(onset, lost),
        "event": 1 * (onset < lost),
        "count": rng.poisson(0.5 * np.exp(values["lipid"])),
        "oligo_count": rng.poisson(2 * np.exp(values["oligo"])),
        "liability_count": rng.poisson(np.exp(values["liability"])),
    }


def _write_larger(source, stem):
    """Each chromosome is one of the cohort's, with its samples drawn four times in a new order."""
    rng, width = np.random.default_rng(0), SAMPLES // 4
    rows = np.memmap(f"{source}.bed", np.uint8, "r", len(BED_MAGIC)).reshape(CHROMOSOMES, -1, width)
    with open(f"{stem}.bed", "wb") as bed:
        bed.write(BED_MAGIC)
        for number in range(LARGER_CHROMOSOMES):
            order = rng.permutation(np.tile(np.arange(width), LARGER_SAMPLES // SAMPLES))
            bed.write(rows[number % CHROMOSOMES].take(order, axis=1).tobytes())
    places = np.ndindex(LARGER_CHROMOSOMES, PER_CHROMOSOME)
    lines = (f"c{number} {number}:{at} 0 {at + 1} A G\n" for number, at in places)
    Path(f"{stem}.bim").write_text("".join(lines))
    Path(f"{stem}.fam").write_text("".join(f"p{i} p{i} 0 0 0 -9\n" for i in range(LARGER_SAMPLES)))


def _write_with_gaps(source, stem, share):
    for end in ("bim", "fam"):
        shutil.copy(f"{source}.{end}", f"{stem}.{end}")
    rng = np.random.default_rng(0)
    rows = np.memmap(f"{source}.bed", np.uint8, "r", len(BED_MAGIC)).reshape(-1, SAMPLES // 4)
    with open(f"{stem}.bed", "wb") as bed:
        bed.write(BED_MAGIC)
        for row in rows:
            lost = np.zeros((1, SAMPLES), np.uint8)
            lost[0, rng.integers(SAMPLES, size=rng.binomial(SAMPLES, share))] = 1
            low = CALLS.pack(lost)[0]
            bed.write((row & ~(3 * low) | low).tobytes())


def cohort(missing=False):
    """The fileset; with `missing`, its copy in which 1% of the calls are missing."""
    folder = CACHE / "cohort"
    if not folder.exists():
        (draft := CACHE / "cohort.unfinished").mkdir(parents=True, exist_ok=True)
        _write_genotypes(draft / "complete", People())
        _write_traits(draft / "complete")
        _write_with_gaps(draft / "complete", draft / "gaps", 0.01)
        draft.rename(folder)
    return Fileset(folder / ("gaps" if missing else "complete"))


def trait(name, missing=False):
    stem = cohort().stem
    flags = ["--pheno", f"{stem}.pheno", "--pheno-name", name, "--covar", f"{stem}.covar"]
    y, windows = pd.read_csv(flags[1], sep="\t")[name].to_numpy(), causal(name) // WINDOW
    return Trait(cohort(missing), y, set(windows), flags + DERIVED.get(name, ("", []))[1])


def larger():
    """Height in ten times the data, which take 12.5 GB."""
    if not (folder := CACHE / "larger").exists():
        (draft := CACHE / "larger.unfinished").mkdir(parents=True, exist_ok=True)
        _write_larger(cohort().stem, draft / "all")
        _write_traits(draft / "all", {"height": TRAITS["height"]})
        draft.rename(folder)
    flags = ["--pheno", folder / "all.pheno", "--covar", folder / "all.covar"]
    return Trait(Fileset(folder / "all"), None, set(), flags)


def related(people):
    """Another cohort, with the lipid trait."""
    if not (folder := CACHE / "_".join(map(str, people))).exists():
        (draft := folder.with_suffix(".unfinished")).mkdir(parents=True, exist_ok=True)
        _write_genotypes(draft / "all", people)
        _write_traits(draft / "all", {"lipid": TRAITS["lipid"]})
        draft.rename(folder)
    flags = ["--pheno", folder / "all.pheno", "--covar", folder / "all.covar"]
    y = pd.read_csv(flags[1], sep="\t")["lipid"].to_numpy()
    return Trait(Fileset(folder / "all"), y, set(), flags)


def uneven_genes():
    """The flags for groups of 1 to 200 neighbours, whose sizes are log-normal with mean 20."""
    ids, path = cohort().read().variants["id"], CACHE / "cohort" / "genes.tsv"
    sizes = np.random.default_rng(0).lognormal(2.55, 0.95, len(ids)).clip(1, 200).astype(int)
    genes = np.repeat(np.arange(len(ids)), sizes)[: len(ids)]
    pd.DataFrame({"variant": ids, "group": genes}).to_csv(path, sep="\t", index=False)
    return ["--groups", path]


def causal(name):
    """The columns of a trait's causal variants."""
    return np.load(f"{cohort().stem}.causal.npz")[name]


def scan():
    """The seconds of plink2's linear scan of a trait, with the covariates."""
    own = trait("height")
    source, out = own.fileset.source, ["--out", f"{own.fileset.stem}.scan"]
    return process(["plink2", *source, *own.flags, "--glm", "hide-covar", *THREADS, *out])[0]
