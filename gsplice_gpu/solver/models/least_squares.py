"""Least-squares fits from the working set's Gram matrix: an exchange costs nothing in n or p."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...backend import Array
from ..columns.working_set import WorkingSet
from .response import Response
from .subset_fit import Fit, Groups, inverse_root

_CANCELLATION = 1e-5  # a smaller deviance is computed from the residuals, not as a difference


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
        response: Response,
        groups: Groups,
        targets: tuple[Array, np.ndarray],
        whitener: Array | None = None,
    ) -> None:
        super().__init__(working, response, groups)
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
        deviance = (not response.explained) - float(self.coef @ (target_on_host + self._gradient))
        if deviance < _CANCELLATION:
            eta = working.rows.combine(self.coef)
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

    @property
    def coordinates(self) -> Array:
        return self._coordinates

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.working.block(rows, columns)

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        return self.promised_deviance(leaving, entering)

    def deviances_without(self, members: Sequence[int]) -> list[float]:
        return (self.deviance + self.drop_costs(members)).tolist()

    def exchanged(self, leaving: Groups, entering: Groups) -> GramFit:
        groups = self.groups_after(leaving, entering)
        whitener = self.whitener_after(leaving, entering)
        return GramFit(self.working, self.response, groups, self._targets, whitener)

    def nested_coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """z, and how many of its entries belong to the base and to each longer head of `groups`.

        The fit must have been factored afresh: its frame is then built up in the groups' order.
        """
        ends = np.cumsum([self.working.n_base, *self.working.widths_of(self.groups)])
        return self.backend.download(self._coordinates), ends
