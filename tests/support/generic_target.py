"""Run with NUMBA_CPU_NAME=generic: check the kernels that have a route for other processors."""

import numpy as np

from gsplice_gpu.backend import HOST
from gsplice_gpu.designs.base import Weighting
from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.kernels import dense_cpu

from .genotype_sums import check_genotype_sums
from .products import check_products


def check_narrow_groups(rng):
    """In row order. A processor with AVX-512 compiles them to another width."""
    X, columns = rng.standard_normal((37, 45)), np.arange(45).reshape(9, 5)
    weighting = Weighting(HOST, rng.dirichlet(np.ones(37)), rng.standard_normal((1, 37)))
    found = dense_cpu.moments(X, columns, X[0][columns], weighting.extra, weighting.probe_means)
    for ours, plain in zip(found, weighting.moments(X.T[columns]), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-11)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    check_narrow_groups(rng)
    check_genotype_sums(rng, n=1003, size=7, missing=0.02)
    check_products(rng, CALLS, n=2500, p=21, count=5)
