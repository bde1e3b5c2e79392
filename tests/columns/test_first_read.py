"""The first read's scores and ranks beside least squares, with covariates of every strength."""

import numpy as np
import pytest

from gsplice_gpu.backend import HOST
from gsplice_gpu.columns.basis import frame_of
from gsplice_gpu.columns.local_scan import LocalScan
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.designs import open_local
from tests.support.data import genotypes, imputed
from tests.support.traits import linked_calls

N, P, WIDTH = 8000, 400, 5


@pytest.mark.parametrize("structured", [False, True])
def test_covariates_that_explain_little_much_or_a_weak_direction(structured, compiled, rng):
    """A covariate nearly copies column 7. Another marks a batch, in which alone 21 is not 20."""
    calls, covariates = 1.0 * linked_calls(rng, N, P, switch=0.3), rng.normal(size=(N, 7))
    batch = np.arange(N) % 800 == 0
    calls[:, 20] = rng.binomial(2, 0.5, N) * ~batch + batch
    calls[:, 21] = calls[:, 20] + batch
    calls[:, 30:][rng.random((N, P - 30)) < 0.01] = np.nan
    dense = imputed(calls)
    covariates[:, 0], covariates[:, 1] = batch, dense[:, 7] + 0.2 * covariates[:, 1]
    covariates[:, 2] = dense[:, ::WIDTH].sum(axis=1) if structured else rng.random(N) < 0.5
    base = np.linalg.qr(np.column_stack([np.ones(N), covariates]))[0]
    y = dense[:, [8, 20, 203]].sum(axis=1) / 4 + rng.normal(size=N)
    y, left = (own - base @ (base.T @ own) for own in (y, dense))
    design = open_local(genotypes(calls), HOST)
    frame = frame_of(design, np.ones(N), covariates, True)[0]
    scan = LocalScan(design, index_groups(WIDTH, P), frame, y)
    for group, columns in enumerate(np.split(left, P // WIDTH, axis=1)):
        coef, _, rank, _ = np.linalg.lstsq(columns, y, rcond=1e-8)
        assert scan.ranks[group] == rank
        expected = pytest.approx(y @ columns @ coef, rel=3e-4, abs=3e-3)
        assert N * scan.first_gains()[group] == expected
    assert scan.ranks[4] < WIDTH
