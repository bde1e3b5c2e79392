"""What the responses of counts, survival times, many classes and many traits share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend import Array
from ..columns.basis import Frame
from .response import Response


class Evidence(NamedTuple):
    """A weighted residual for score tests: under noise, its products have the Hessian's law.

    `transformed` tells whether it is of normal scores.
    """

    residual: Array
    transformed: bool


class Extended(Response):
    """A response that is more than one number and one loss for each sample.

    Attributes
    ----------
    penalty_scales : for a stacked loss, each output's factor on the ridge penalty.
    """

    def _stack(self, parts: Sequence[Response]) -> None:
        """Stand for several outputs, in place of `__init__`."""
        vars(self).update(vars(parts[0]), unit=1.0, outputs=len(parts))
        self.probe, self.penalty_scales = np.stack([p.probe for p in parts]), np.ones(len(parts))
        self.base_coef = np.zeros(len(parts) * len(self.frame.base))
        self.explained = all(part.explained for part in parts)

    def on(self, frame: Frame) -> Response:
        return self.loss.response(self.given, frame)

    def dispersion(self, eta: Array) -> float:
        """The variance of scores, over what the Hessian implies. Unequal weights raise it."""
        weights = self.frame.weights
        return float(np.count_nonzero(weights) * (weights @ weights))

    def evidence(self, eta: Array, fitted: int, robust: bool = True) -> Evidence | None:
        """At a fit with so many `fitted` columns. None where the residuals serve as they are."""
        if (dispersion := self.dispersion(eta)) < 1 + 1e-9:
            return None
        return Evidence(self.derivatives(eta)[0] / dispersion**0.5, False)
