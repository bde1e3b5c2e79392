"""Small studies of the kinds that trip a default: inbred lines, near-copies, few cases."""

import numpy as np
import pandas as pd

from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.designs.genotypes import Bed, Genotypes
from tests.support.traits import linked_calls, standard


def packed(calls, chromosomes, spacing=4000):
    """Calls (samples, variants), negative where missing, on chromosomes of equal length."""
    (n, p), numbers = calls.shape, np.arange(calls.shape[1])
    chrom = numbers * chromosomes // p
    positions = spacing * (1 + numbers - np.searchsorted(chrom, chrom))
    variants = {"chrom": (chrom + 1).astype(str), "id": numbers.astype(str), "pos": positions}
    variants = pd.DataFrame(variants | {"allele1": "A", "allele2": "G"})
    bed = Bed(CALLS.pack(CALLS.encode(calls.T.astype(np.int8))), n, p)
    return Genotypes([bed], pd.DataFrame(index=range(n)), variants)


def genetic_value(rng, calls, loci, each, polygenic):
    """A few `loci` that `each` explain a share, beside 300 that explain `polygenic` together."""
    common = np.flatnonzero(calls.std(axis=0) > 0.3)
    large, small = (standard(calls[:, rng.choice(common, k, False)]) for k in (loci, 300))
    background = standard(small @ rng.standard_normal(300))
    return large @ rng.choice([-1, 1], loci) * np.sqrt(each) + np.sqrt(polygenic) * background


def inbred(rng, traits=5, n=400, each=1000, chromosomes=12):
    """Lines of four populations with 4% of their calls missing, and traits 70% heritable."""
    import msprime

    history = msprime.Demography.isolated_model([300] * 5)
    history.add_population_split(400, derived=[0, 1, 2, 3], ancestral=4)
    parts = []
    for seed in rng.integers(1, 2**31, chromosomes):
        trees = msprime.sim_ancestry(
            dict.fromkeys(range(4), n // 8),
            demography=history,
            sequence_length=1e7,
            recombination_rate=1e-8,
            random_seed=seed,
        )
        mutated = msprime.sim_mutations(trees, each / 1.2e10, model="binary", random_seed=seed)
        alleles = mutated.genotype_matrix()
        common = np.flatnonzero(np.abs(alleles.mean(axis=1) - 0.5) < 0.48)
        parts.append(alleles[np.sort(rng.choice(common, each, replace=False))])
    calls = 2 * np.vstack(parts).T[rng.permutation(n)]
    values = [genetic_value(rng, calls, 3, 0.08, 0.46) for _ in range(traits)]
    lost = rng.random(calls.shape) < rng.exponential(0.04, calls.shape[1])
    X = packed(np.where(lost, -1, calls), chromosomes, 10_000)
    return X, [value + np.sqrt(0.3) * rng.standard_normal(n) for value in values]


def unrelated(rng, n, p, chromosomes=20):
    each = (linked_calls(rng, n, p // chromosomes, 40, 0.1) for _ in range(chromosomes))
    return np.hstack(list(each))


def imputed(rng, n=12_000):
    """Forty variants have 200 copies each, with up to 8 wrong calls. Ten of them cause a disease.

    Gives the genotypes, the disease, and the causal variants' calls.
    """
    calls = unrelated(rng, n, 2000)
    copied = rng.choice(np.flatnonzero(calls.std(axis=0) > 0.4), 40, replace=False)
    causal = calls[:, copied[:10]]
    disease = 0.14 * standard(causal).sum(axis=1) + rng.standard_normal(n) > 1.3
    copies = np.where(np.isin(np.arange(2000), copied), 200, 1)
    calls = np.repeat(calls, copies, axis=1)
    for column in np.flatnonzero(np.repeat(copies, copies) > 1):
        wrong = rng.integers(n, size=rng.integers(9))
        calls[wrong, column] = calls[wrong, column] != 1
    return packed(calls, 20), disease, causal


def rare(rng, n, p=6000):
    """Variants with 1 to 200 carriers, evenly on a log scale."""
    calls = np.zeros((p, n), np.int8)
    for row, carriers in zip(calls, (200 ** rng.random(p)).astype(int), strict=True):
        row[rng.choice(n, carriers, replace=False)] = 1
    return calls.T


def gblup(calls, y, train):
    """Every sample's prediction from those in `train`, at the heritability that REML gives."""
    centred = np.nan_to_num(calls - np.nanmean(calls[train], axis=0))
    spreads = centred[train].std(axis=0)
    Z = centred[:, spreads > 0] / spreads[spreads > 0]
    K = Z @ Z[train].T / Z.shape[1]
    values, vectors = (own[..., 1:] for own in np.linalg.eigh(K[train]))  # the first is the mean's
    rotated, shares = y[train] @ vectors, np.linspace(0.01, 0.99, 99)[:, None]
    variances = shares * values + 1 - shares
    best = np.argmin(np.log(variances).sum(1) + len(values) * np.log((1 / variances) @ rotated**2))
    return y[train].mean() + shares[best] * K @ vectors @ (rotated / variances[best])


def crosses(rng, n, each=400, chromosomes=20):
    """Forty families from twelve founders, with a marker every 250 kb and 1 cM for each Mb."""
    import msprime

    parents = np.array([rng.choice(12, 2, replace=False) for _ in range(40)])[
        rng.integers(40, size=n)
    ]
    parts = []
    for seed in rng.integers(1, 2**31, chromosomes):
        trees = msprime.sim_ancestry(
            12, population_size=100, sequence_length=1e8, recombination_rate=1e-8, random_seed=seed
        )
        alleles = msprime.sim_mutations(
            trees, each / 4e10, model="binary", random_seed=seed
        ).genotype_matrix()
        varying = np.flatnonzero(np.ptp(alleles, axis=1))
        founders = alleles[np.sort(rng.choice(varying, each, replace=False))].T
        strands = (rng.random((n, 2, each)) < 1 / each).cumsum(axis=2) + rng.integers(
            2, size=(n, 2, 1)
        )
        parts.append(founders[2 * parents[:, :, None] + strands % 2, np.arange(each)].sum(axis=1))
    return np.hstack(parts).astype(np.int8)


def minority(rng, n=6000, p=8000):
    """The first tenth are of another ancestry, at an Fst of 0.15. Half the variants are rarer."""
    calls = np.hstack(
        [
            linked_calls(rng, n, p // 2, 40, 0.1),
            rng.binomial(2, 0.2 ** rng.uniform(1, 3, p // 2), (n, p // 2)),
        ]
    )
    calls = calls.reshape(n, 2, -1, 20).swapaxes(1, 2).reshape(n, p).astype(np.int8)
    frequency = np.clip(calls.mean(axis=0) / 2, 1e-3, 1 - 1e-3)
    calls[: n // 10] = rng.binomial(
        2, rng.beta(5.7 * frequency, 5.7 * (1 - frequency)), (n // 10, p)
    )
    return calls
