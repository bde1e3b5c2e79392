"""Summary statistics of the cohort's first 40,000, panels of other people, and the truth."""

import subprocess
from functools import cache

import numpy as np
import pandas as pd

from gsplice_gpu.backend import HOST
from gsplice_gpu.designs import open_local
from gsplice_gpu.designs.base import Centre
from gsplice_gpu.designs.choice import allele_counts, dosage_variances
from gsplice_gpu.designs.genotypes import BED_MAGIC
from gsplice_gpu.io import read_plink

from .linked_cohort import CACHE, SAMPLES, cohort

STUDY, TAGS = 40_000, 0.1
FOLDER = CACHE / "summaries"


def plink2(*arguments):
    subprocess.run(["plink2", *map(str, arguments)], check=True, capture_output=True)


def panel(size):
    """The prefix of the study itself, or of the cohort's last so many people."""
    if not (stem := FOLDER / f"panel{size}").with_suffix(".bed").exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        people = range(STUDY) if size == STUDY else range(SAMPLES - size, SAMPLES)
        stem.with_suffix(".keep").write_text("".join(f"p{i} p{i}\n" for i in people))
        plink2("--bfile", cohort().stem, "--keep", f"{stem}.keep", "--make-bed", "--out", stem)
    return stem


def scanned(name):
    """plink2's results for one of the cohort's traits, with the covariates."""
    if not (found := list(FOLDER.glob(f"study.{name}.glm.*"))):
        stem, study = cohort().stem, ["--bfile", panel(STUDY), "--out", FOLDER / "study"]
        tables = ["--pheno", f"{stem}.pheno", "--pheno-name", name, "--covar", f"{stem}.covar"]
        plink2(*study, *tables, "--glm", "hide-covar", "cc-residualize", "cols=+a1freq")
        return scanned(name)
    return found[0]


@cache
def _moments(X):
    totals, called = allele_counts(X)
    return totals / called, dosage_variances(X, HOST)


def statistics_of(X, y):
    """Each variant's own regression, far sooner than by plink2."""
    (means, variances), n, y = _moments(X), len(X), y - y.mean()
    variances = np.where(variances > 0, variances, np.nan)
    with open_local(X, HOST) as design:
        beta = design.correlate(y[None] / n, Centre(HOST, means))[:, 0] / variances
    se = np.sqrt((y.var() / variances - beta**2) / (n - 2))
    table = X.variants.rename(columns={"allele1": "effect_allele", "allele2": "other_allele"})
    return table.assign(beta=beta, se=se, n=n, frequency=means / 2)


def simulated(X, rng, count, share, freedom=1000):
    """A trait, and its causal columns."""
    causal, (means, variances) = rng.choice(X.shape[1], count, replace=False), _moments(X)
    weights = rng.standard_t(freedom, count) / np.sqrt(variances[causal])
    with open_local(X, HOST) as design:
        genetic = design.combine(causal, means[causal], weights)
    return genetic * np.sqrt(share / genetic.var()) + rng.normal(
        0, (1 - share) ** 0.5, len(X)
    ), causal


def judged(leads, causal, X=None):
    """How many causal variants are the best tagged of some lead's, and how many leads tag none."""
    X = read_plink(panel(10_000)) if X is None else X
    leads = pd.Index(X.variants["id"]).get_indexer(leads)
    ours, theirs = (X[:, own].to_numpy().astype(np.float32) for own in (leads, causal))
    ours, theirs = ((own - own.mean(axis=0)) / (own.std(axis=0) + 1e-9) for own in (ours, theirs))
    squares = (ours.T @ theirs / len(X)) ** 2
    true = squares.max(axis=1) >= TAGS
    return len(set(squares.argmax(axis=1)[true])), int(np.sum(~true))


def million():
    """The prefix of a panel of 5,000, beside statistics in PREFIX.tsv. Each chromosome is ten
    copies of the cohort's, with the samples in a new order and a new trait like height."""
    if not (stem := FOLDER / "million").with_suffix(".tsv").exists():
        X, rng, tables = read_plink(panel(STUDY)), np.random.default_rng(0), []
        rows = np.memmap(f"{panel(10_000)}.bed", np.uint8, "r", 3).reshape(X.shape[1], -1)
        with open(f"{stem}.bed", "wb") as bed:
            bed.write(BED_MAGIC)
            for copy in range(10):
                bed.write(rows.take(rng.permutation(1250), axis=1).tobytes())
                own = statistics_of(X, simulated(X, rng, 2000, 0.5)[0])
                moved = {"id": own["id"] + f"_{copy}", "pos": own["pos"] + 20_000_000 * copy}
                tables.append(own.assign(**moved, n=10 * STUDY))
        table = pd.concat(tables).assign(cm=0)
        bim = table[["chrom", "id", "cm", "pos", "effect_allele", "other_allele"]]
        bim.to_csv(f"{stem}.bim", sep="\t", header=False, index=False)
        stem.with_suffix(".fam").write_text("".join(f"0 p{i} 0 0 0 -9\n" for i in range(5000)))
        table.to_csv(f"{stem}.tsv", sep="\t", index=False, float_format="%.6g")
    return stem
