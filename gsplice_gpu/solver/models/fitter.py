"""Make fits of one response, of the kind that its loss needs."""

from __future__ import annotations

import numpy as np

from ...backend import Array
from ..columns.stacked import StackedSet
from ..columns.working_set import WorkingSet
from .extended import Extended
from .joint import JointFit, JointResponse
from .least_squares import GramFit
from .newton import NewtonFit
from .response import Response
from .subset_fit import Fit, Groups


class Fitter:
    def __init__(self, working: WorkingSet, response: Response) -> None:
        self.working, self.response = working, response
        self._version = 0

    def of(self, response: Response) -> Fitter:
        """For another response of the same kind."""
        return type(self)(self.working, response)

    def _targets(self) -> tuple[Array, np.ndarray]:
        working = self.working
        if self._version != working.version:
            target = working.rows.correlate(self.response.y * working.frame.device_weights)
            self._version, self._known = working.version, (target, working.backend.download(target))
        return self._known

    def least_squares(self, groups: Groups, whitener: Array | None = None) -> GramFit:
        self.working.admit(groups)
        return GramFit(self.working, self.response, groups, self._targets(), whitener)

    def fit(self, groups: Groups) -> Fit:
        """A new fit of `groups`, valid until the working set changes."""
        if self.response.loss.quadratic:
            return self.least_squares(groups)
        self.working.admit(groups)
        return NewtonFit(self.working, self.response, groups, np.zeros(self.working.size))

    def renewed(self, fit: Fit) -> Fit:
        """The same groups, after the working set has changed or for this response, at less cost."""
        working = self.working
        if fit.version == working.version and fit.response is self.response:
            return fit
        if fit.layout != working.layout:
            return self.fit(fit.groups)
        if not isinstance(fit, NewtonFit):
            return self.least_squares(fit.groups, fit.whitener)
        start = np.pad(fit.coef, (0, working.size - len(fit.coef)))
        whitener = fit.whitener if fit.large else None
        return NewtonFit(working, self.response, fit.groups, start, fit.curvatures, whitener)


class JointFitter(Fitter):
    def __init__(self, working: StackedSet, response: JointResponse) -> None:
        super().__init__(working, response)
        self._stacked, self._single = working, Fitter(working.single, response.columns[0])

    def _joint(self, single: Fit) -> Fit:
        working = self._stacked
        if self._version != working.version:
            weighted = self.response.y * working.frame.device_weights
            self._version, self._products = working.version, working.single.rows.correlate(weighted)
        return JointFit(working, self.response, single, self._products)

    def fit(self, groups: Groups) -> Fit:
        self.working.admit(groups)
        return self._joint(self._single.fit(groups))

    def renewed(self, fit: Fit) -> Fit:
        if fit.version == self.working.version and fit.response is self.response:
            return fit
        if fit.layout != self.working.layout or not isinstance(fit, JointFit):
            return self.fit(fit.groups)
        return self._joint(self._single.renewed(fit.single))


def open_fitter(working: WorkingSet, response: Response) -> Fitter:
    """The fitter for any response, on a working set for one output."""
    if not (isinstance(response, Extended) and response.loss.stacked):
        return Fitter(working, response)
    stacked = StackedSet(working, response.penalty_scales)
    if isinstance(response, JointResponse):
        return JointFitter(stacked, response)
    return Fitter(stacked, response)


def on_device(fit: Fit) -> Fit:
    """A fit that was made on the host's copy of the working set, solved again on the device.

    A joint fit is left as it is, since its responses are solved one by one.
    """
    if isinstance(fit, JointFit) or (working := fit.working.on_device()) is fit.working:
        return fit
    response = fit.response.on(working.frame)
    if isinstance(fit, NewtonFit):
        return NewtonFit(working, response, fit.groups, fit.coef)
    return Fitter(working, response).least_squares(fit.groups)
