"""A small study with linkage, its summary statistics, and panels of other people."""

from functools import cache

import numpy as np
import pandas as pd

from tests.support.data import genotypes
from tests.support.traits import linked_calls, standard

N, OTHERS, CHROMOSOMES, EACH = 6000, 1000, 4, 150
CAUSAL = [40, 100, 330, 345]  # on the first and third chromosomes


@cache
def calls():
    """Of the study's people, and then of the others."""
    rng = np.random.default_rng(0)
    return np.hstack([linked_calls(rng, N + OTHERS, EACH, 40, 0.05) for _ in range(CHROMOSOMES)])


def bim():
    """With no pair of alleles that reads the same on both strands."""
    pairs = ["AG", "CT", "GT", "CA"]
    places = enumerate(np.ndindex(CHROMOSOMES, EACH))
    return [(str(c + 1), f"rs{j}", 5000 * (at + 1), *pairs[j % 4]) for j, (c, at) in places]


def variants():
    return pd.DataFrame(bim(), columns=["chrom", "id", "pos", "allele1", "allele2"])


def packed(values):
    X = genotypes(np.asarray(values, float))
    X.variants = variants()
    return X


def panel(size=OTHERS):
    return packed(calls()[N : N + size])


def trait(seed, effects=(0.15, -0.12, 0.12, 0.3), causal=CAUSAL):
    """For the study's people and the others."""
    value = standard(calls()[:, causal]) @ effects if len(causal) else 0
    return value + np.random.default_rng(seed).standard_normal(N + OTHERS)


def scan(y, rows=slice(N)):
    """Each variant's own regression, under GWAS-SSF's headings."""
    X, y = calls()[rows], y[rows] - y[rows].mean()
    beta = y @ X / len(y) / X.var(axis=0)
    se = np.sqrt((y.var() / X.var(axis=0) - beta**2) / (len(y) - 2))
    names = ["chromosome", "rsid", "base_pair_location", "effect_allele", "other_allele"]
    table = variants().set_axis(names, axis=1).assign(beta=beta, standard_error=se)
    return table.assign(effect_allele_frequency=X.mean(axis=0) / 2, n=len(y))
