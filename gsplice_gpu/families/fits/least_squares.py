"""Least-squares fits from the working set's Gram matrix: an exchange costs nothing in n or p."""

from __future__ import annotations

from functools import cache
from itertools import count

import numpy as np

from ...backend import Array
from ...columns.working_set import WorkingSet
from ..family import Family
from ..newton import Point, Step, newton
from .fit import Fit, Groups
from .fitter import FINAL_JITTER, FINAL_TOLERANCE, HARMLESS, Fitter, Refined
from .quadratic import promised_deviance, whitener_after
from .roots import inverse_root

_CANCELLATION = 1e-5  # a smaller deviance is computed from the residuals, not as a difference
_REFINEMENTS = 100


class GramFit(Fit):
    """Keeps W, with WᵀW = G_AA⁻¹, and updates it as groups enter and leave.

    The rows of Q = W Z_A span the model, and z = W b_A is y in that frame.

    Parameters
    ----------
    targets : (m,), b = Z (w y), on the device and on the host.
    """

    def __init__(
        self,
        working: WorkingSet,
        family: Family,
        groups: Groups,
        targets: tuple[Array, np.ndarray],
        whitener: Array | None = None,
    ) -> None:
        super().__init__(working, family, groups)
        backend = self.backend
        if whitener is None:
            whitener = inverse_root(backend, working.block(self.slots, self.slots))
        self._targets, self._whitener = targets, whitener
        target, target_on_host = targets
        self._coordinates = whitener @ working.take(target, self.slots)
        coef = self._coordinates @ whitener
        self.coef = self.spread(backend.download(coef))
        if 4 * len(self.slots) < working.size:
            explained = coef @ working.take(working.gram, self.slots)
        else:
            explained = working.gram @ backend.upload(self.coef)
        self._gradient = backend.download(target - explained)
        # In this form an error in β enters only squared.
        deviance = (not family.explained) - float(self.coef @ (target_on_host + self._gradient))
        if deviance < _CANCELLATION:
            eta = working.rows.combine(self.coef)
            deviance = float(backend.download(family.deviance(eta)))
            deviance += float(working.penalty @ self.coef**2)
        self.deviance = max(deviance, family.floor)

    @property
    def gradient(self) -> np.ndarray:
        return self._gradient

    @property
    def curvature(self) -> float:
        return 1.0

    @property
    def whitener(self) -> Array:
        return self._whitener

    @property
    def coordinates(self) -> Array:
        return self._coordinates

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.working.block(rows, columns)

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        return promised_deviance(self, leaving, entering)

    def exchanged(self, leaving: Groups, entering: Groups) -> GramFit:
        groups = self.groups_after(leaving, entering)
        whitener = whitener_after(self, leaving, entering)
        return GramFit(self.working, self.family, groups, self._targets, whitener)

    def nested_coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """z, and how many of its entries belong to the base and to each longer head of `groups`.

        The fit must have been factored afresh: its frame is then built up in the groups' order.
        """
        ends = np.cumsum([self.working.n_base, *self.working.widths_of(self.groups)])
        return self.backend.download(self._coordinates), ends


class LeastSquaresFitter(Fitter):
    _version = 0

    def _targets(self) -> tuple[Array, np.ndarray]:
        working = self.working
        if self._version != working.version:
            weighted = working.backend.upload(self.family.probe * working.frame.weights)
            target = working.rows.correlate(weighted)
            self._version, self._known = working.version, (target, working.backend.download(target))
        return self._known

    def fit(self, groups: Groups, whitener: Array | None = None) -> GramFit:
        self.working.admit(groups)
        return GramFit(self.working, self.family, groups, self._targets(), whitener)

    def _resumed(self, fit: Fit) -> Fit:
        return self.fit(fit.groups, fit.whitener)

    def on_device(self, fit: Fit) -> Fit:
        if (working := fit.working.on_device()) is fit.working:
            return fit
        return LeastSquaresFitter(working, fit.family.on(working.frame)).fit(fit.groups)

    def refined(self, fit: Fit) -> list[Refined]:
        """By iterative refinement against the true residuals."""
        fit, steps = self.on_device(fit), count()
        working, backend, family, slots = fit.working, fit.backend, fit.family, fit.slots
        system = cache(lambda: backend.plus_diagonal(working.block(slots, slots), FINAL_JITTER))

        def evaluate(coef: np.ndarray) -> Point:
            return Point(coef, working.rows.combine(coef))

        def direction(point: Point) -> Step | None:
            if not len(slots):
                return None
            gradient = working.rows.correlate(family.derivatives(point.found)[0], slots)
            gradient = gradient - backend.upload((working.penalty * point.x)[slots])
            if next(steps) < 2:
                step = (fit.whitener @ gradient) @ fit.whitener
            else:  # only directions about as weak as the jitter are left
                step = fit.xp.linalg.solve(system(), gradient)
            promised = float(backend.download(step @ gradient))
            return Step(fit.spread(backend.download(step)), promised)

        coef, eta, _ = newton(
            "The refinement of least squares",
            evaluate(fit.coef),
            evaluate,
            direction,
            limit=_REFINEMENTS,
            tolerance=FINAL_TOLERANCE,
            harmless=HARMLESS / family.n,
        )
        deviance = backend.download(family.deviance(eta)) + working.penalty @ coef**2
        return [Refined(fit, coef, float(deviance), eta)]

    def trait_fits(self, fit: Fit) -> list[Fit]:
        return [self.renewed(fit)]
