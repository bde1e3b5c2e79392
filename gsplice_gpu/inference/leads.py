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
from .marginal import MarginalTests

_BYTES_AT_ONCE, _MOST_STEPS = 1 << 27, 50
#: In −2 log likelihood. The step that promises less is still taken, which leaves about its square.
_SETTLED = 0.003
_RUNAWAY = 0.5  # so small a gain from so long a step in η means that there is no maximum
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
    found = np.full((3, len(columns)), np.nan)
    null = null and search.observed.on_device(null)
    family = null.family if null else search.observed.family
    frame = family.frame
    if frame.ridge or frame.backend is not design.backend:
        frame = replace(frame, backend=design.backend, ridge=0.0)
    for rows, places, scales in _batches(design, frame, search.scan.means, columns):
        if null is None:
            weighted = frame.backend.upload(frame.weights * family.probe * family.unit)
            along = frame.backend.download(rows.correlate(weighted))[len(frame.base) :]
            total, dof = family.unit**2 * (not family.explained), family.n - len(frame.base)
            found[:, places] = least_squares_tests(along / scales, scales**-2.0, total, dof)
        else:
            found[:, places] = _wald_tests(null, rows, scales, search.null.robust)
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
    family, backend, base = null.family, null.backend, null.backend.upload(null.family.frame.base)
    start = Point(np.zeros(base.shape[0] + 1), family.derivatives(null.predictor()), null.deviance)

    def test(number: int) -> tuple[float, float, float]:
        row = rows.combine(
            1.0 * (np.arange(base.shape[0] + len(scales)) == base.shape[0] + number), rough=True
        )
        both = null.xp.concat([base, row[None, :]], axis=0)
        return _maximum(family, null.predictor(), both, start, robust)

    entries = len(scales) * base.shape[1] * (base.shape[0] + 1)
    effects, errors, statistics = np.transpose(backend.map(test, range(len(scales)), entries))
    log_p = MarginalTests(statistics).log_p(np.ones(len(scales), int))
    return LeadTests(effects * scales, errors * np.abs(scales), log_p)


def _maximum(
    family: Family, offset: Array, rows: Array, start: Point, robust: bool
) -> tuple[float, float, float]:
    """The last row's coefficient, its standard error and Wald's statistic. Where the likelihood has
    no maximum there is only a statistic, which is the likelihood ratio."""
    backend, xp = family.frame.backend, family.frame.backend.xp
    inverse = last = start.x

    def evaluate(coef: np.ndarray) -> Point:
        deviance, *derivatives = family.with_derivatives(offset + backend.upload(coef) @ rows)
        return Point(coef, derivatives, float(backend.download(deviance)))

    def direction(point: Point) -> Step:
        nonlocal inverse, last
        residual, curvature = point.found
        both = xp.concat([family.curved(curvature, rows) @ rows.T, (rows @ residual)[None, :]])
        *hessian, gradient = backend.download(both)
        inverse = np.linalg.inv(hessian + JITTER**2 * np.eye(len(gradient)))
        return Step(last := inverse @ gradient, family.n * float(last @ gradient))

    name = "A lead variant's test"
    coef, (residual, _), deviance = newton(
        name, start, evaluate, direction, limit=_MOST_STEPS, tolerance=_SETTLED
    )
    eta, largest = (
        offset + backend.upload(coef) @ rows,
        float(backend.download(xp.max(xp.abs(rows[-1, :])))),
    )
    dispersion = family.dispersion(eta) if robust else Family.dispersion(family, eta)
    if abs(last[-1]) * largest > _RUNAWAY:
        return np.nan, np.nan, family.n * (start.objective - deviance) / dispersion
    # A Cox model's Hessian is not the samples' own curvatures, so it is measured along the profile.
    profile, nudge = backend.upload(inverse[-1] / inverse[-1, -1]) @ rows, _NUDGE / largest
    bend = float(
        backend.download((residual - family.derivatives(eta + nudge * profile)[0]) @ profile)
    )
    error = np.sqrt(dispersion * nudge / (family.n * max(bend, np.finfo(float).tiny)))
    return coef[-1], error, (coef[-1] / error) ** 2
