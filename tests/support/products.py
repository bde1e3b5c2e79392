"""The integer products of genotypes beside float64 NumPy. Run it to check a route by its name."""

import sys

import numpy as np

from gsplice_gpu.designs.codes import CALLS, DOSAGES
from gsplice_gpu.kernels import dots

#: ARM's layout of bytes, by arithmetic that any processor has.
ROUTES = dots.ROUTES | {
    "bytes": dots.ROUTES["ARM"]._replace(needs=(), instruction="", accumulates=False),
    "wide": dots.Route((), 512, 16),
    "wide bytes": dots.Route((), 512, 8),
}
if __name__ == "__main__":
    dots.ROUTE = ROUTES[sys.argv[1]]

from gsplice_gpu.kernels import products_cpu, weighted_cpu  # noqa: E402
from gsplice_gpu.kernels.products_cpu import combinations, products, rounded  # noqa: E402


def assert_both(coding, codes, variants, means, residuals, coef):
    """Each error is within six standard deviations of what the stated rounding gives."""
    bed, centred = (
        coding.pack(codes),
        np.nan_to_num(coding.values[codes[variants]] - means[:, None]),
    )
    if products_cpu.COARSE_AT_ONCE and coding is CALLS:  # the low bytes that it skips are 0
        given = bed, variants, products_cpu.coarsely(bed, residuals), means
        np.testing.assert_array_equal(products(*given, True), products(*given))
    for rough, step in ((True, 2.0**-15), (False, 2.0**-44)):
        found = products(bed, variants, rounded(bed, residuals, rough), means)
        sums = combinations(bed, variants, coef, means, rough)[:, : codes.shape[1]]
        for ours, matrix, vectors, block in (
            (found, centred, residuals, 2048),
            (sums.T, centred.T, coef, 512),
        ):
            starts = np.arange(0, vectors.shape[1], block)
            peaks = np.maximum.reduceat(np.abs(vectors), starts, axis=1)
            steps = step * np.repeat(peaks, block, axis=1)[:, : vectors.shape[1]]
            bound = 6 * np.sqrt(matrix**2 @ steps.T**2 / 12) + 2e-14 * np.abs(vectors).sum(axis=1)
            assert (np.abs(ours - matrix @ vectors.T) <= bound).all()


def check_weighted(rng, n, size, missing=0.02):
    """Variant 0 is constant, 1 is always missing, and 3 is 2 with its alleles swapped."""
    calls = rng.binomial(2, rng.random((3 * size + 4, 1)), (3 * size + 4, n)).astype(float)
    calls[0], calls[rng.random(calls.shape) < missing] = 2, np.nan
    calls[1], calls[3] = np.nan, 2 - calls[2]
    bed = CALLS.pack(np.array([3, 2, 0, 1], np.uint8)[np.nan_to_num(calls, nan=3).astype(int)])
    weights = rng.uniform(0.1, 3, n) * (rng.random(n) > 0.2)
    variants = np.append(np.arange(size), rng.permutation(len(calls))[: 2 * size]).reshape(3, size)
    means, sums = weighted_cpu.moments(bed, variants, weights)
    expected = np.nan_to_num(calls) @ weights / np.maximum(~np.isnan(calls) @ weights, 1e-300)
    centred = np.nan_to_num(calls - expected[:, None])[variants]
    np.testing.assert_allclose(means, expected[variants], atol=1e-13)
    np.testing.assert_allclose(sums, centred * weights @ centred.mT, atol=2e-4 * n**0.5)
    assert not sums[0, :2].any()
    if size > 3:
        np.testing.assert_allclose(sums[0, 2], -sums[0, 3], atol=1e-15 * n)


def check_products(rng, coding, n, p, count, missing=0.02, draw=None):
    """Variants are listed out of order and with repeats. The array's last row is among them."""
    codes = rng.choice(np.flatnonzero(~np.isnan(coding.values)), (p, n)).astype(np.uint8)
    codes[(rng.random((p, n)) < missing) & (np.arange(p) // 20 != 1)[:, None]] = coding.missing
    variants, draw = np.append(rng.integers(p, size=p - 1), p - 1), draw or rng.standard_normal
    assert_both(coding, codes, variants, 2 * rng.random(p), draw((count, n)), draw((count, p)))


def check_extremes(coding):
    """The largest scores times the largest limbs, all of one sign, for many whole blocks."""
    for code in (0, 3 if coding is CALLS else 254, coding.missing):
        for p, n in ((3, 300_000), (70_000, 20)):
            for count, sign in ((1, 1.0), (4, -1.0)):
                vectors = (np.full((count, length), sign) for length in (n, p))
                codes = np.full((p, n), code, np.uint8)
                assert_both(coding, codes, np.arange(p), np.full(p, 0.5), *vectors)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    for coding in (CALLS, DOSAGES):
        for count in (1, 2, 7):
            check_products(rng, coding, 4500, 530, count, draw=rng.standard_cauchy)
        check_extremes(coding)
    for count in (4, 11):
        check_weighted(rng, 4500, count)
