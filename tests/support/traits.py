"""Awkward error laws, and genotypes with linkage disequilibrium or rare variants."""

import numpy as np
from scipy.linalg import eigh
from scipy.special import ndtri

LAWS = {
    "normal": lambda rng, n: rng.standard_normal(n),
    "exp(0.5 z)": lambda rng, n: np.exp(0.5 * rng.standard_normal(n)),
    "exp(z)": lambda rng, n: np.exp(rng.standard_normal(n)),
    "t4": lambda rng, n: rng.standard_t(4, n),
    "counts": lambda rng, n: rng.poisson(0.3, n).astype(float),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "70% zeros": lambda rng, n: rng.exponential(size=n) * (rng.random(n) < 0.3),
    "t10": lambda rng, n: rng.standard_t(10, n),
}


def standard(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def normal_quantiles(rng, n):
    """Errors that are sure to pass for normal, so that plain least squares is the judge."""
    return rng.permutation(ndtri((np.arange(n) + 0.5) / n))


def principal_components(X, count):
    X = standard(X[:, X.std(axis=0) > 0])
    return eigh(X @ X.T, subset_by_index=[len(X) - count, len(X) - 1])[1]


def linked_calls(rng, n, p, founders=12, switch=0.02):
    """Mosaics of a few founder haplotypes, which share long stretches and some rare patterns."""
    alleles = (rng.random((p, founders)) < rng.uniform(0.15, 0.5, (p, 1))).astype(np.int8)
    alleles[:, 0], alleles[:, 1] = 0, 1
    shares = np.geomspace(1, 0.01, founders)
    source, calls = np.zeros(2 * n, int), np.empty((p, n), np.int8)
    for variant in range(p):
        fresh = np.flatnonzero(rng.random(2 * n) < (switch if variant else 1))
        source[fresh] = rng.choice(founders, len(fresh), p=shares / shares.sum())
        calls[variant] = alleles[variant, source].reshape(2, n).sum(axis=0)
    return calls.T


def plant(rng, X, errors, count, share):
    """y, in which each of `count` variants explains `share` of the variance; and those variants."""
    variants = rng.choice(X.shape[1], count, replace=False)
    signal = standard(X[:, variants]) @ rng.choice([-1, 1], count) * np.sqrt(share)
    return signal + np.sqrt(1 - count * share) * standard(errors), variants


def found_and_false(selected, planted, within=2):
    """How many planted windows have a selected one nearby, and how many selected have none."""
    near = np.abs(np.subtract.outer(selected, planted)) <= within
    return int(near.any(axis=0).sum()), int((~near.any(axis=1)).sum())
