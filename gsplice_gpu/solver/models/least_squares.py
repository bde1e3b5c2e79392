"""Least-squares fits from the working set's Gram matrix: an exchange costs nothing in n or p."""

from __future__ import annotations

import numpy as np

from ...backend import Array
from ..columns.working_set import WorkingSet
from .response import Response
from .subset_fit import NUGGET, Fit, Groups, inverse_root

_CANCELLATION = 1e-5  # a smaller deviance is computed from the residuals, not as a difference
_SPARE_ROWS = 64


class GramFit(Fit):
    """Keeps W, with WᵀW = G_AA⁻¹, and updates it as groups enter and leave.

    The rows of Q = W Z_A span the model, and z = W b_A is y in that frame. A group enters by
    appending its whitened Schur complement. It leaves by projecting the span of its columns of W
    out of the frame, which leaves W with spare rows but needs no triangular form.

    Parameters
    ----------
    targets : (m,), b = Z (w y), on the device and on the host.
    """

    def __init__(
        self,
        working: WorkingSet,
        response: Response,
        groups: Groups,
        targets: tuple[Array, np.ndarray],
        whitener: Array | None = None,
    ) -> None:
        super().__init__(working, response, groups)
        backend = self.backend
        if whitener is None or whitener.shape[0] > 1.25 * len(self.slots) + _SPARE_ROWS:
            whitener = inverse_root(backend, working.block(self.slots, self.slots))
        self._targets, self._whitener = targets, whitener
        target, target_on_host = targets
        self._response = whitener @ working.take(target, self.slots)
        coef = self._response @ whitener
        self.coef = self.spread(backend.download(coef))
        if 4 * len(self.slots) < working.size:
            explained = coef @ working.take(working.gram, self.slots)
        else:
            explained = working.gram @ backend.upload(self.coef)
        self._gradient = backend.download(target - explained)
        # In this form an error in β enters only squared.
        deviance = (not response.explained) - float(self.coef @ (target_on_host + self._gradient))
        if deviance < _CANCELLATION:
            eta = backend.upload(self.coef) @ working.rows
            deviance = float(backend.download(response.deviance(eta)))
            deviance += float(working.penalty @ self.coef**2)
        self.deviance = max(deviance, response.floor)

    @property
    def gradient(self) -> np.ndarray:
        return self._gradient

    @property
    def curvature(self) -> float:
        return 1.0

    @property
    def whitener(self) -> Array:
        return self._whitener

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.working.block(rows, columns)

    def _lost_directions(self, leaving: Groups) -> Array:
        """An orthonormal basis, in the frame, of what the model loses with `leaving`."""
        places = self.places(self.working.slots(leaving))
        return self.xp.linalg.qr(self.working.take(self._whitener, places, axis=1))[0]

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        backend = self.backend
        lost = self._lost_directions(leaving)
        freed = self._response @ lost
        change = freed @ freed
        if entering:
            slots = self.working.slots(entering)
            overlap = self._whitener @ self.hessian(self.slots, slots)
            regained = lost.T @ overlap
            schur = self.hessian(slots, slots) - overlap.T @ overlap + regained.T @ regained
            gradient = backend.upload(self._gradient[slots]) + freed @ regained
            system = schur + NUGGET * backend.eye(len(slots))
            change = change - gradient @ self.xp.linalg.solve(system, gradient)
        return max(self.deviance + float(backend.download(change)), self.response.floor)

    def exchanged(self, leaving: Groups, entering: Groups) -> GramFit:
        working, whitener, slots = self.working, self._whitener, self.slots
        if leaving:
            slots = working.slots(self.groups_after(leaving, ()), base=True)
            lost = self._lost_directions(leaving)
            whitener = working.take(whitener, self.places(slots), axis=1)
            whitener -= lost @ (lost.T @ whitener)
        if entering:
            whitener = self._extended(whitener, slots, working.slots(entering))
        groups = self.groups_after(leaving, entering)
        return GramFit(working, self.response, groups, self._targets, whitener)

    def _extended(self, whitener: Array, slots: np.ndarray, new: np.ndarray) -> Array:
        xp, (height, width) = self.xp, whitener.shape
        overlap = whitener @ self.hessian(slots, new)
        # Rounding can leave the complement slightly indefinite, which Cholesky would not survive.
        values, vectors = xp.linalg.eigh(self.hessian(new, new) - overlap.T @ overlap)
        root = (vectors / xp.sqrt(xp.abs(values) + NUGGET)).T
        result = self.backend.zeros(height + len(new), width + len(new))
        result[:height, :width] = whitener
        result[height:, :width] = -(root @ overlap.T) @ whitener
        result[height:, width:] = root
        return result
