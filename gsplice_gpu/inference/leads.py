"""A lead column's own test beside the covariates, as a genome-wide scan reports it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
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

_BYTES_AT_ONCE, _MOST_STEPS = 1 << 27, 50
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
    null, means = null and search.loss.observed.on_device(null), search.loss.scan.means
    family = null.family if null else search.loss.observed.family
    frame, found = family.frame, np.full((3, len(columns)), np.nan)
    if frame.ridge or frame.backend is not design.backend:
        frame = replace(frame, backend=design.backend, ridge=0.0)
    if null is None:
        total = family.unit**2 * (not family.explained)
        return linear_lead_tests(design, frame, means, columns, family.probe * family.unit, total)
    for rows, places, scales in _batches(design, frame, means, columns):
        found[:, places] = _wald_tests(null, rows, scales, search.loss.null.robust)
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


def _wald_tests(null: Fit, rows: Rows, scales: np.ndarray, robust: bool) -> LeadTests:
    beside, slots = _BesideTheBase(null, robust), np.arange(len(null.slots) + len(scales))

    def test(slot: int) -> tuple[float, float, float]:
        return beside.test(rows.combine(1.0 * (slots == slot), rough=True))

    entries = len(scales) * null.family.length * (len(null.slots) + 1)
    found = null.backend.map(test, slots[len(null.slots) :].tolist(), entries)
    effects, errors, statistics = np.transpose(found)
    log_p = MarginalTests(statistics).log_p(np.ones(len(scales), int))
    return LeadTests(effects * scales, errors * np.abs(scales), log_p)


class _BesideTheBase:
    """Fits of the `null` model with one more row, whose coefficient comes last."""

    def __init__(self, null: Fit, robust: bool) -> None:
        self._family, self._backend, self._xp = null.family, null.backend, null.xp
        self._base, self._offset = null.family.frame.device_base, null.predictor()
        derivatives, self._robust = null.family.derivatives(self._offset), robust
        self._start = Point(
            np.zeros(len(null.slots) + 1), (self._offset, *derivatives), null.deviance
        )
        self._at_null = self._of_the_base(derivatives[1])

    def _of_the_base(self, curvature: Array) -> np.ndarray:
        return self._backend.download(self._family.curved(curvature, self._base) @ self._base.T)

    def _combined(self, coef: np.ndarray, row: Array) -> Array:
        return self._backend.upload(coef[:-1]) @ self._base + float(coef[-1]) * row

    def _derivatives(self, point: Point, row: Array) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the inverse Hessian."""
        (_, residual, curvature), xp = point.found, self._xp
        both = xp.stack([residual, self._family.curved(curvature, row)])
        both = xp.concat([both @ self._base.T, (both @ row)[:, None]], axis=1)
        (gradient, own), near = self._backend.download(both), abs(point.x[-1]) < _NEAR
        hessian = np.pad(self._at_null if near else self._of_the_base(curvature), (0, 1))
        hessian[-1] = hessian[:, -1] = own
        return gradient, np.linalg.inv(hessian + JITTER**2 * np.eye(len(own)))

    def test(self, row: Array) -> tuple[float, float, float]:
        """The coefficient, its standard error and Wald's statistic. Where the likelihood has no
        maximum there is only a statistic, which is the likelihood ratio."""
        family, download, steps = self._family, self._backend.download, []

        def evaluate(coef: np.ndarray) -> Point:
            deviance, *found = family.with_derivatives(
                eta := self._offset + self._combined(coef, row)
            )
            return Point(coef, (eta, *found), float(download(deviance)))

        def direction(point: Point) -> Step:
            gradient, inverse = self._derivatives(point, row)
            steps.append((step := inverse @ gradient, inverse[-1] / inverse[-1, -1]))
            return Step(step, family.n * float(step @ gradient))

        name, largest = "A lead variant's test", float(download(self._xp.max(self._xp.abs(row))))
        coef, (eta, residual, _), deviance = newton(
            name, self._start, evaluate, direction, limit=_MOST_STEPS, tolerance=_SETTLED
        )
        dispersion = family.dispersion(eta) if self._robust else Family.dispersion(family, eta)
        if abs(steps[-1][0][-1]) * largest > _RUNAWAY:
            return np.nan, np.nan, family.n * (self._start.objective - deviance) / dispersion
        # A Cox model's curvature is not the samples' own, so it is measured along the profile.
        profile, nudge = self._combined(steps[-1][1], row), _NUDGE / largest
        bend = float(download((residual - family.derivatives(eta + nudge * profile)[0]) @ profile))
        error = np.sqrt(dispersion * nudge / (family.n * max(bend, np.finfo(float).tiny)))
        return coef[-1], error, (coef[-1] / error) ** 2
