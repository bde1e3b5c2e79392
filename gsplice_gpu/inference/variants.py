"""Every variant's own score test beside the covariates, from one read of the genotypes."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..backend import spans
from ..columns.basis import Frame, frame_of
from ..designs.base import Columns, Design, Weighting
from ..designs.sharded import ShardedDesign
from ..families.family import Family
from .leads import LeadTests, least_squares_tests
from .saddlepoint import corrected

_EXPLAINED = 1e-3  # a variant with a smaller share left by the covariates cannot be tested
_AT_ONCE = 1 << 15


def _projected(
    design: Design,
    weights: np.ndarray,
    probes: np.ndarray,
    centred: bool,
    rough: bool,
    columns: np.ndarray | None = None,
) -> np.ndarray:
    """For each column, or all: its product with the last probe, and what the others, which are
    orthonormal, leave of its square. Their part in that needs few digits."""
    columns = np.arange(design.shape[1]) if columns is None else columns

    def read(own: np.ndarray, roughly: bool) -> tuple[np.ndarray, np.ndarray]:
        weighting = Weighting(design.backend, weights, own, roughly)
        each = [
            design.backend.download_all(*design.moments(columns[span, None], weighting))
            for span in spans(len(columns), _AT_ONCE)
        ]
        means, squares, crosses = (np.concatenate(parts)[:, 0] for parts in zip(*each, strict=True))
        means = means[:, None] * (not centred)
        return (squares + means**2)[:, 0], crosses + means * (own @ weights)

    squares, crosses = read(probes, True)
    explained = np.sum(crosses[:, :-1] ** 2, axis=1)
    if not rough:  # a lone probe would be rounded
        squares, crosses = read(np.outer([0, 1], probes[-1]), False)
    left = squares - explained
    return np.array([crosses[:, -1], left * (left > np.maximum(_EXPLAINED * squares, 1e-14))])


def _beside_the_base(
    design: Columns, frame: Frame, columns: np.ndarray, residual: np.ndarray, rough: bool
) -> np.ndarray:
    given = frame.weights, np.vstack([frame.base, residual]), frame.intercept, rough
    if isinstance(design, ShardedDesign):
        return design.by_column(_projected, *given)[:, columns]
    return _projected(cast(Design, design), *given, columns)


def linear_variant_tests(
    design: Columns, frame: Frame, columns: np.ndarray, residual: np.ndarray, total: float
) -> LeadTests:
    """For a `residual` of the base, whose variance is taken to be `total`."""
    products, squares = _beside_the_base(design, frame, columns, residual, False)
    return least_squares_tests(products, squares, total, frame.n - len(frame.base))


def likelihood_variant_tests(
    design: Columns, covariates: np.ndarray, columns: np.ndarray, family: Family, eta: np.ndarray
) -> LeadTests:
    """At the linear predictor of the covariates alone."""
    backend = family.frame.backend
    residual, curvature = family.derivatives(on_device := backend.upload(eta))
    residual, weights = backend.download_all(residual, family.diagonal(curvature))
    if not weights.any():
        return LeadTests(*np.full((3, len(columns)), np.nan))
    frame = frame_of(design, weights, covariates, family.frame.intercept)[0]
    information = family.n * weights.sum() / family.dispersion(on_device)
    working = residual / np.where(weights > 0, weights, 1)
    products, squares = information * _beside_the_base(design, frame, columns, working, True)
    return corrected(least_squares_tests(products, squares, 0, 0), design, columns, family, eta)
