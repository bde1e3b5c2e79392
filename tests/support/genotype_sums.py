"""The CPU's Gram matrices of genotypes, beside plain NumPy."""

import numpy as np

from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.kernels import counts_cpu, decoded_cpu


def plain_sums(codes, weights):
    values = CALLS.values[codes]
    seen = ~np.isnan(values) @ weights
    means = np.nan_to_num(values) @ weights / np.where(seen > 0, seen, 1)
    centred = np.nan_to_num(values - means[:, None])
    return means, centred * weights @ centred.T


def check_genotype_sums(rng, n, size, missing):
    """The first variant is complete. The last misses its first and last calls, and a run."""
    codes = rng.choice(4, (size, n), p=[0.3, missing, 0.4 - missing, 0.3])
    codes[0, codes[0] == 1] = 0
    codes[-1, [0, -1]] = codes[-1, n // 2 : n // 2 + 3] = 1
    bed, variants, used = CALLS.pack(codes), np.arange(size), rng.random(n) < 0.9
    for kernel, weights in ((decoded_cpu, rng.uniform(0.5, 2, n)), (counts_cpu, used)):
        means, sums = plain_sums(codes, weights.astype(float))
        found = kernel.moments(bed, variants[None, :], weights)
        np.testing.assert_allclose(found[0][0], means, atol=1e-12)
        np.testing.assert_allclose(found[1][0], sums, atol=1e-9)
    np.testing.assert_allclose(counts_cpu.cross(bed, variants, 1, means, used), sums[1:], atol=1e-9)
