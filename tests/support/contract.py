"""What every design must do."""

from itertools import product

import numpy as np

from gsplice_gpu.designs.base import Centre, Weighting
from gsplice_gpu.designs.codes import coding_of, unpack
from tests.support.data import imputed


def assert_contract(design, values, weighting, rng, width=4, residuals=6):
    """`values` is the matrix that `design` holds, with NaN where it is missing."""
    backend, (n, p) = design.backend, values.shape
    assert design.shape == (n, p)
    weights = np.ones(n) if weighting == "equal" else (rng.random(n) < 0.7).astype(float)
    weights[-1] = 1
    weights *= rng.uniform(0.1, 2, n) if weighting == "unequal" else 1
    weights /= weights.sum()
    dense = imputed(values, weights)
    means = weights @ dense
    centred = dense - means

    columns = rng.integers(0, p, (5, width))
    columns[0, :4] = np.arange(4)[:width]
    blocks = centred.T[columns]
    low = 1e-4 if design.is_packed else 1e-5  # 15 bits, or single precision
    for count, rough, tolerance in ((3, False, 1e-12), (1, False, low), (3, True, low)):
        probes = rng.standard_normal((count, n)) + 1
        moments = design.moments(columns, Weighting(backend, weights, probes, rough))
        mean, gram, cross = map(backend.download, moments)
        np.testing.assert_allclose(mean, means[columns], atol=1e-13)
        np.testing.assert_allclose(gram, (blocks * weights) @ blocks.mT, atol=1e-13)
        np.testing.assert_allclose(cross, (blocks * weights) @ probes.T, atol=tolerance)

    for count, distant, benign in product({1, 2, residuals}, (False, True), (False, True)):
        if distant and benign:
            continue
        right = rng.standard_normal((count, n)) / n
        products = design.correlate(backend.upload(right), Centre(backend, means, distant, benign))
        tolerance = low if benign or design.precision == np.float32 else 1e-12
        np.testing.assert_allclose(backend.download(products), centred.T @ right.T, atol=tolerance)

    wanted = columns.ravel()
    gathered = backend.download(design.gather(wanted, means[wanted]))
    assert gathered.dtype == np.float64
    np.testing.assert_allclose(gathered, dense[:, wanted].T, atol=1e-13)
    for shape, rough in (((), False), ((2,), False), ((), True)):
        coef = rng.standard_normal((*shape, len(wanted))) / len(wanted)
        sums = backend.download(design.combine(wanted, means[wanted], coef, rough))
        np.testing.assert_allclose(sums, coef @ centred.T[wanted], atol=low if rough else 1e-12)
    right, scales = rng.standard_normal((3, n)) / n, rng.random((3, p)) * (rng.random(p) < 0.8)
    sums = design.round_trip(backend.upload(right), Centre(backend, means), backend.upload(scales))
    expected = (right @ centred * scales) @ centred.T
    np.testing.assert_allclose(backend.download(sums), expected, atol=5 * low * abs(expected).max())
    if design.is_packed:
        codes = unpack(np, backend.download(design.packed_rows(wanted)), n)
        np.testing.assert_array_equal(coding_of(codes).values[codes], values[:, wanted].T)
