"""What every design must do."""

from itertools import product

import numpy as np

from gsplice_gpu.designs.base import Centre, Weighting
from gsplice_gpu.designs.codes import coding_of, unpack
from gsplice_gpu.designs.part import Place, correlate_each, open_parts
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

    for count, distant, benign in product({1, residuals}, (False, True), (False, True)):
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


def assert_parts(store, draw, backend, rng):
    """Overlapping parts of one design keep the contract, and their shared passes are exact."""
    calls = draw(rng, 141, 50, missing=0.3)
    calls[:60, :20] *= 0  # so that the parts' means are far apart
    places = [
        Place(np.arange(70), np.arange(2, 50)),
        Place(np.arange(55, 139), rng.permutation(50)[:30]),
        Place(rng.permutation(130)[:99], np.arange(1, 50, 2)),
    ]
    parts = open_parts(store(calls), places, backend)
    own = [calls[np.ix_(*place)] for place in places]
    for part, values, weights in zip(parts, own, ("equal", "subset", "unequal"), strict=True):
        assert_contract(part, values, weights, rng)

    dense = list(map(imputed, own))
    residuals = [rng.standard_normal((1, len(values))) + 1 for values in dense]
    centres = [Centre(backend, values.mean(axis=0)) for values in dense]
    found = correlate_each(parts, list(map(backend.upload, residuals)), centres)
    for products, values, residual in zip(found, dense, residuals, strict=True):
        expected = (values - values.mean(axis=0)).T @ residual.T
        np.testing.assert_allclose(backend.download(products), expected, atol=1e-3)
