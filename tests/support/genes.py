"""Genes whose variants act in different ways, and a burden worked out by hand."""

import numpy as np
from scipy import stats

from tests.support.traits import standard

WIDTH = 12
#: The genes of `mixed_genes` that act, and how.
FORMS = {2: "sparse", 5: "burden", 8: "all", 11: "sparse"}
ALONE = [2 * WIDTH + 1, 11 * WIDTH, 11 * WIDTH + 3]


def mixed_genes(rng, n=2500, count=14):
    """Calls and a genetic value. Each gene has six common variants, and then six rare ones, of
    which the last two count the major allele."""
    frequencies = np.tile(
        [*np.linspace(0.2, 0.5, 6), 0.004, 0.005, 0.006, 0.003, 0.995, 0.996], count
    )
    calls = rng.binomial(2, frequencies, (n, count * WIDTH)).astype(float)
    minor = np.where(frequencies > 0.9, 2 - calls, calls)
    value = standard(calls[:, ALONE]) @ [0.3, 0.3, -0.3] + 1.6 * minor[:, 66:72].sum(axis=1)
    return calls, value + standard(calls[:, 96:108]) @ np.tile([0.13, -0.13], 6)


def beta_weights(calls):
    """For each variant's counted allele, from these samples."""
    frequency = np.nanmean(calls, axis=0) / 2
    minor = np.minimum(frequency, 1 - frequency)
    return (
        stats.beta.pdf(minor, 1, 25)
        * (minor < 0.01)
        * (minor > 0)
        * np.where(frequency < 0.5, 1, -1)
    )


def rare_genes(rng, n, count, width=40):
    """Calls with frequencies from 0.01% to 0.3%, evenly on a log scale."""
    frequencies = np.exp(rng.uniform(np.log(1e-4), np.log(3e-3), count * width))
    calls = np.zeros((len(frequencies), n), np.int8)
    for row, copies in zip(calls, rng.binomial(2 * n, frequencies), strict=True):
        np.add.at(row, rng.choice(2 * n, copies, replace=False) // 2, 1)
    return calls.T
