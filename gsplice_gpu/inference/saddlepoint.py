"""The tails of a variant's score where few events make it skewed, by the saddlepoint method.

The score is a sum of centred allele counts times Bernoulli outcomes, or Poisson ones for counts and
events. Samples that have nearly the same count and expectation are one cell of that sum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..backend import spans
from ..designs.base import Columns
from ..families.family import Family
from .leads import LeadTests

#: A normal tail serves below this z, and while z³ times the standard error is below the second.
_NOTABLE, _SKEWED = 2.0, 1.5
_STEPS, _BAND, _LEAST_LOG = 8, 0.1, -14.0  # cells for each allele, and in the log expectation
_INSIDE, _FARTHEST, _TABLES_AT_ONCE = 0.2, 200.0, 1000


class _Cells(NamedTuple):
    """`counts` (variants, values, bands) of samples that have those `values` (variants, values, 1)
    of the minor allele, and the `expected` (bands,) outcomes."""

    counts: np.ndarray
    values: np.ndarray
    expected: np.ndarray
    binary: bool

    def cumulants(self, slopes: np.ndarray, rows: np.ndarray, order: int) -> np.ndarray:
        """That derivative of the cumulant generating function of some variants' scores."""
        x, mean = self.values[rows], self.expected
        tilts = np.minimum(slopes[:, None, None] * x, 500)
        rises = mean * np.expm1(tilts)
        if not order:
            each = (np.log1p(rises) if self.binary else rises) - tilts * mean
        else:
            tilted = (mean + rises) / (1 + self.binary * rises)
            each = x * (tilted - mean) if order == 1 else x**2 * tilted * (1 - self.binary * tilted)
        return np.einsum("vab,vab->v", self.counts[rows], each)

    def tails(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log two-sided p-value, and the saddlepoint over its normal approximation."""
        rows = np.arange(len(z))
        variances = self.counts * self.expected * (1 - self.binary * self.expected)
        totals = variances.sum(axis=(1, 2), keepdims=True)
        means = np.sum(variances * self.values, axis=(1, 2), keepdims=True) / totals
        centred = self._replace(values=self.values - means)
        spreads = np.sqrt(centred.cumulants(0 * z, rows, 2))
        carried = self.counts * self.values
        lowest = np.sum(carried * self.expected, axis=(1, 2))
        highest = carried.sum(axis=(1, 2)) - lowest if self.binary else np.full(len(z), np.inf)
        step = np.minimum(np.max(self.values * (self.counts > 0), axis=(1, 2)), 1)
        scores, found = np.abs(z) * spreads, []
        for signs in (np.sign(z), -np.sign(z)):
            # At the end of its range a score has no saddlepoint, so it is taken a little way in.
            ends = np.where(signs > 0, highest, lowest)
            inside = np.minimum(scores, np.maximum(ends - _INSIDE * step, ends / 2))
            found.append(centred._beyond(inside, signs))
        (near, slopes), (far, _) = found
        far = np.where((scores <= ends) & np.isfinite(far), far, -np.inf)
        return np.minimum(np.logaddexp(near, far), 0), slopes * spreads / np.abs(z)

    def _beyond(self, scores: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By Barndorff-Nielsen's formula."""
        from scipy.optimize.elementwise import find_root

        cells, rows = (
            self._replace(values=self.values * signs[:, None, None]),
            np.arange(len(signs)),
        )

        def gap(slopes: np.ndarray, own: np.ndarray) -> np.ndarray:
            rises = cells.cumulants(np.sinh(slopes), own.astype(int), 1)
            return np.arcsinh(rises) - np.arcsinh(scores[own.astype(int)])

        bracket, near = (0.0, np.arcsinh(_FARTHEST)), {"xrtol": 1e-6}
        slopes = np.sinh(find_root(gap, bracket, args=(rows,), tolerances=near).x)
        w = np.sqrt(2 * (slopes * scores - cells.cumulants(slopes, rows, 0)))
        v = slopes * np.sqrt(cells.cumulants(slopes, rows, 2))
        return special.log_ndtr(-w - np.log(v / w) / w), slopes


def _expected(family: Family, eta: np.ndarray, binary: bool) -> np.ndarray:
    """Overdispersed counts are taken as multiples of Poisson ones."""
    backend, weights = family.frame.backend, family.frame.weights
    if binary:
        return special.expit(np.clip(eta, _LEAST_LOG, -_LEAST_LOG))
    curvature = family.derivatives(on_device := backend.upload(eta))[1]
    means = backend.download(family.diagonal(curvature)) / np.where(weights > 0, weights, 1)
    return np.maximum(means / family.dispersion(on_device), np.exp(_LEAST_LOG))


def _tables(design: Columns, columns: np.ndarray, bands: np.ndarray, count: int) -> np.ndarray:
    """(columns, values, bands). The band `count`, and missing calls, are left out."""
    size, backend = (2 * _STEPS + 2) * (count + 1), design.backend

    def work(span: slice) -> np.ndarray:
        block = backend.download(design.gather(own := columns[span], np.full(len(own), -1.0)))
        cells = np.clip(block * _STEPS + 1.5, 0, 2 * _STEPS + 1).astype(int) * (count + 1) + bands
        return np.array([np.bincount(row, minlength=size) for row in cells])

    batches = list(spans(len(columns), backend.block_bytes // (8 * len(bands))))
    found = np.concatenate(backend.map(work, batches, len(columns) * len(bands)))
    return found.reshape(len(columns), -1, count + 1)[:, 1:, :-1]


def corrected(
    tests: LeadTests, design: Columns, columns: np.ndarray, family: Family, eta: np.ndarray
) -> LeadTests:
    """Normal `tests`, with the notable p-values corrected. Their effects are shrunk to the
    saddlepoint, and their standard errors follow from both."""
    effects, errors, log_p = (own.copy() for own in tests)
    z, used, binary = effects / errors, family.frame.weights > 0, family.ratio == "odds"
    notable = np.flatnonzero((np.abs(z) > _NOTABLE) & (np.abs(z) ** 3 * errors > _SKEWED))
    expected = _expected(family, eta, binary)[used]
    which = np.unique(
        np.rint((special.logit if binary else np.log)(expected) / _BAND), return_inverse=True
    )[1]
    means = np.bincount(which, expected) / np.bincount(which)
    bands, values = np.full(len(used), len(means)), np.arange(2 * _STEPS + 1) / _STEPS
    bands[used] = which
    for own in (notable[span] for span in spans(len(notable), _TABLES_AT_ONCE)):
        counts = _tables(design, columns[own], bands, len(means))
        common = counts.sum(axis=2) @ (values - 1) > 0
        counts[common] = counts[common, ::-1]
        present = counts.any(axis=(0, 2))
        minor = np.tile(values[present, None], (len(own), 1, 1))
        with np.errstate(all="ignore"):  # a variant whose dosages all round alike keeps its test
            cells = _Cells(1.0 * counts[:, present], minor, means, binary)
            tails, shares = cells.tails(np.where(common, -z[own], z[own]))
        found = np.isfinite(tails) & (tails < 0)
        own, tails, shares = own[found], tails[found], shares[found]
        effects[own], log_p[own] = effects[own] * np.minimum(shares, 1), tails
        errors[own] = np.abs(effects[own] / special.ndtri_exp(tails - np.log(2)))
    return LeadTests(effects, errors, log_p)
