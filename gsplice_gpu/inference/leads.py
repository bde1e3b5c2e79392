"""A lead column's own test beside the covariates, as a genome-wide scan reports it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import Array, spans
from ..columns.basis import Frame
from ..columns.rows import Rows
from ..columns.working_set import open_rows
from ..data.groups import Bucket
from ..designs.base import Columns
from ..families.family import Family
from ..families.fits.fit import Fit
from ..families.fits.roots import JITTER
from ..families.newton import Point, Step, newton
from ..search.state import Search
from .p_values import MarginalTests

Z_95 = 1.959964  # standard errors on each side of a 95% interval
_BYTES_AT_ONCE, _MOST_AT_ONCE, _MOST_STEPS = 1 << 27, 8, 50
#: In −2 log likelihood. The step that promises less is still taken, which leaves about its square.
_SETTLED = 0.003
_RUNAWAY = 0.5  # so small a gain from so long a step in η means that there is no maximum
_NEAR = 0.15  # the standard deviation of a change in η that leaves the base's Hessian as it is
_NUDGE = 1e-4  # in η, for the curvature by differences


class LeadTests(NamedTuple):
    """For each column: its effect per unit, the standard error, and the natural logarithm of the
    p-value. NaN where it cannot be tested."""

    effects: np.ndarray
    errors: np.ndarray
    log_p: np.ndarray

    def widened(self, shares: np.ndarray) -> LeadTests:
        """Where only these `shares` of their statistics stand."""
        errors, log_p = self.errors / np.sqrt(shares), self.log_p.copy()
        own = (shares < 1) & (errors > 0)
        wald = MarginalTests((self.effects[own] / errors[own]) ** 2).log_p(np.ones(own.sum(), int))
        log_p[own] = np.maximum(wald, log_p[own])
        return LeadTests(self.effects, errors, log_p)


def least_squares_tests(
    products: np.ndarray, squares: np.ndarray, total: float, dof: int
) -> LeadTests:
    """From xᵀy, xᵀx and yᵀy, all clear of the base, which leaves `dof` degrees of freedom.

    With none, the errors' variance is known to be 1.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        effects = np.where(squares > 0, products / squares, np.nan)
        explained = np.nan_to_num(effects * products)
        variance = np.maximum(total - explained, 0) / (dof - 1) if dof else 1.0
        tests = MarginalTests(explained / (total or 1), 1, dof) if dof else MarginalTests(explained)
        errors = np.where(squares > 0, np.sqrt(variance / squares), np.nan)
    return LeadTests(effects, errors, tests.log_p(1 * (squares > 0)))


def lead_tests(search: Search, null: Fit | None, design: Columns, columns: np.ndarray) -> LeadTests:
    """By least squares; or from a likelihood's `null` fit, by Wald's test."""
    family, means = search.loss.observed.family, search.loss.scan.means
    frame = replace(family.frame, ridge=0.0) if family.frame.ridge else family.frame
    if null is None:
        total = family.unit**2 * (not family.explained)
        return linear_lead_tests(design, frame, means, columns, family.probe * family.unit, total)
    robust = search.loss.null.robust
    return likelihood_lead_tests(design, frame, means, columns, family, null.predictor(), robust)


def likelihood_lead_tests(
    design: Columns,
    frame: Frame,
    means: np.ndarray,
    columns: np.ndarray,
    family: Family,
    offset: Array,
    robust: bool = False,
) -> LeadTests:
    """By Wald's test, beside the base and an `offset` that the base adds little to."""
    beside = _BesideTheBase(family, frame.backend.receive(offset), robust)
    found = np.full((3, len(columns)), np.nan)
    for rows, places, scales in _batches(design, frame, means, columns):
        found[:, places] = _wald_tests(beside, frame, rows, scales)
    return LeadTests(*found)


def linear_lead_tests(
    design: Columns,
    frame: Frame,
    means: np.ndarray,
    columns: np.ndarray,
    residual: np.ndarray,
    total: float,
) -> LeadTests:
    """For a `residual` of the base, whose variance is taken to be `total`."""
    found, weighted = (
        np.full((3, len(columns)), np.nan),
        frame.backend.upload(frame.weights * residual),
    )
    dof = int(np.count_nonzero(frame.weights)) - len(frame.base)
    for rows, places, scales in _batches(design, frame, means, columns):
        along = rows.correlate(weighted)[len(frame.base) :]
        found[:, places] = least_squares_tests(along / scales, scales**-2.0, total, dof)
    return LeadTests(*found)


def _batches(
    design: Columns, frame: Frame, means: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[Rows, np.ndarray, np.ndarray]]:
    """Rows of the columns that the base leaves something of; their places; and their factors."""
    for span in spans(len(columns), _BYTES_AT_ONCE // (8 * design.shape[0])):
        rows, own = open_rows(design, frame, means), columns[span, None]
        members = rows.extend([Bucket(np.arange(len(columns))[span], own, own >= 0)])
        if scales := {
            at: member.factor[0, 0] for at, member in members.items() if len(member.factor)
        }:
            yield rows, np.array(list(scales)), np.array(list(scales.values()))


def _wald_tests(beside: _BesideTheBase, frame: Frame, rows: Rows, scales: np.ndarray) -> LeadTests:
    own, n = np.eye(len(frame.base) + len(scales))[len(frame.base) :], len(frame.weights)

    def test(span: slice) -> np.ndarray:
        return beside.tests(rows.combine(own[span], rough=True))

    batches = spans(len(scales), min(frame.backend.block_bytes // (32 * n), _MOST_AT_ONCE))
    found = frame.backend.map(test, list(batches), own.size * n)
    effects, errors, statistics = np.hstack(found)
    log_p = MarginalTests(statistics).log_p(np.ones(len(scales), int))
    return LeadTests(effects * scales, errors * np.abs(scales), log_p)


class _BesideTheBase:
    """Fits of the base and one more row each, whose coefficient comes last."""

    def __init__(self, family: Family, offset: Array, robust: bool) -> None:
        self._family, self._backend, self._xp = (
            family,
            family.frame.backend,
            family.frame.backend.xp,
        )
        self._base, self._offset, self._robust = family.frame.device_base, offset, robust
        deviance, *self._derivatives = family.with_derivatives(offset)
        self._deviance = float(self._backend.download(deviance))
        self._at_null = self._of_the_base(family.diagonal(self._derivatives[1]))

    def _of_the_base(self, weights: Array) -> np.ndarray:
        return self._backend.download((weights * self._base) @ self._base.T)

    def _combined(self, coef: np.ndarray, rows: Array) -> Array:
        coef = self._backend.upload(coef)
        return coef[:, :-1] @ self._base + coef[:, -1:] * rows

    def _steps(self, point: Point, rows: Array) -> tuple[np.ndarray, np.ndarray]:
        """The gradients, and the inverse Hessians."""
        (*_, residual, curvature), xp = point.found, self._xp
        weights = self._family.diagonal(curvature)
        gradient, own = self._backend.download_all(
            *(
                xp.concat([side @ self._base.T, xp.vecdot(side, rows)[:, None]], axis=1)
                for side in (xp.broadcast_to(residual, rows.shape), weights * rows)
            )
        )
        hessians = np.tile(np.pad(self._at_null, (0, 1)), (len(own), 1, 1))
        for far in np.flatnonzero(np.abs(point.x[:, -1]) > _NEAR).tolist():
            hessians[far, :-1, :-1] = self._of_the_base(weights[far, :])
        hessians[:, -1] = hessians[:, :, -1] = own
        raised = JITTER * (hessians + JITTER) * np.eye(own.shape[1])  # as the base may separate too
        return gradient, np.linalg.inv(hessians + raised)

    def tests(self, rows: Array) -> np.ndarray:
        """The coefficients, their standard errors and Wald's statistics. Where the likelihood has
        no maximum there is only a statistic, which is the likelihood ratio."""
        family, download, xp, count = self._family, self._backend.download, self._xp, rows.shape[0]
        going, last, profile = (
            np.ones(count, bool),
            np.zeros(count),
            np.zeros((count, self._base.shape[0] + 1)),
        )

        def evaluate(coef: np.ndarray) -> Point:
            deviances, *found = family.with_derivatives(
                eta := self._offset + self._combined(coef, rows)
            )
            return Point(
                coef, (eta, deviances := download(deviances), *found), float(deviances.sum())
            )

        def direction(point: Point) -> Step:
            gradient, inverse = self._steps(point, rows)
            step = np.einsum("rab,rb->ra", inverse, gradient) * going[:, None]
            last[going], profile[going] = (
                step[going, -1],
                (inverse[:, -1] / inverse[:, -1, -1:])[going],
            )
            going[:] = (sizes := family.n * np.sum(step * gradient, axis=1)) >= _SETTLED
            return Step(step, sizes.max())

        start = Point(0 * profile, self._derivatives, count * self._deviance)
        coef, (eta, deviances, residual, _), _ = newton(
            "A lead variant's test",
            start,
            evaluate,
            direction,
            limit=_MOST_STEPS,
            tolerance=_SETTLED,
        )
        dispersion = family.dispersion if self._robust else partial(Family.dispersion, family)
        dispersions = np.array([dispersion(eta[row, :]) for row in range(count)])
        # A Cox model's curvature is not the samples' own, so it is measured along the profile.
        nudges = _NUDGE / download(xp.max(xp.abs(rows), axis=1))
        moves = self._combined(profile * nudges[:, None], rows)
        bends = (
            download(xp.vecdot(residual - family.derivatives(eta + moves)[0], moves)) / nudges**2
        )
        errors = np.sqrt(dispersions / (family.n * np.maximum(bends, 1e-300)))
        ratios, lacking = (
            family.n * (self._deviance - deviances) / dispersions,
            np.full(count, np.nan),
        )
        unbounded = np.abs(last) * _NUDGE / nudges > _RUNAWAY
        return np.where(
            unbounded,
            [lacking, lacking, ratios],
            [coef[:, -1], errors, (coef[:, -1] / errors) ** 2],
        )
