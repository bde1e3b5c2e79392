"""Several quantitative responses with one set of groups, and errors of unknown covariance.

Each response's coefficients are its own least squares. Sets of groups are compared by the
determinant of the residuals' covariance, which makes the likelihood ratio Wilks's.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from ..backend import Array, to_host
from ..columns.basis import Frame
from .family import Family, Ranks, Residuals
from .fits.joint import PERFECT, JointFitter, whitening
from .gaussian import Gaussian

_DEPENDENT = 1e-12  # responses with a smaller variance in some direction do not span it


class Multitask(Family):
    """y has a column for each response.

    The outputs are uncorrelated combinations of them, with variances that add up to 1.

    Attributes
    ----------
    columns : each response by itself.
    """

    name, title, fitter = "multitask", "multi-response", JointFitter
    stacked = lenient_ratio = exact_ratio = True
    logarithmic = True
    clear_wald = np.inf
    floor = 1.001 * PERFECT

    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        super().__init__(y, frame)
        self.columns = [Gaussian(column, frame) for column in y.T]
        probes = np.stack([column.probe for column in self.columns])
        values, vectors = np.linalg.eigh((probes * frame.weights) @ probes.T)
        q = max(int((values > _DEPENDENT).sum()), 1)
        if q > 1 and q + 1 >= self.n - len(frame.base):
            raise ValueError(
                f"There are {y.shape[1]} responses and only {self.n} "
                "samples, too few to estimate how their errors are correlated. Use fewer responses."
            )
        self._start_from(probes[:q])
        values, vectors = np.maximum(values[-q:], _DEPENDENT), vectors[:, -q:]
        self.y = self.device_probe = frame.backend.upload(
            (vectors / np.sqrt(q * values)).T @ probes
        )
        self._to_columns = vectors * np.sqrt(q * values)
        self.explained = not probes.any()
        units = [column.unit for column in self.columns]
        self.unit = float(np.exp(np.log(units).mean() + np.log(values).mean() / 2))

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        return eta

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        """The mean squared distance, under the covariance of the responses themselves."""
        squares = self._xp.sum((self.y - self.apart(eta)) ** 2, axis=-2)
        return squares @ self._weights(weights)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The residuals are whitened by their own covariance, as a fit's gradient is."""
        backend, weights = self.frame.backend, self.frame.device_weights
        residual = self.y - self.apart(eta)
        roots = whitening(backend.download((residual * weights) @ residual.mT))[1]
        return self._xp.reshape(backend.upload(roots) @ residual * weights, eta.shape), weights

    def curved(self, curvature: Array, vectors: Array) -> Array:
        return self._xp.reshape(self.apart(vectors) * curvature, vectors.shape)

    def neg2_log_likelihood(self, deviance: float) -> float:
        return self.outputs * self.n * float(np.log(deviance))

    def break_even(self, deviance: float, penalties: np.ndarray) -> np.ndarray:
        return -deviance * np.expm1(-penalties / (self.outputs * self.n))

    def noise_quantile(self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Rao's approximation to the distribution of Wilks's Λ, exact up to two responses."""
        q, k = self.outputs, ranks / self.outputs
        power = np.sqrt(np.where(ranks > 2, (ranks**2 - 4) / np.maximum(k**2 + q**2 - 5, 1), 1))
        left = (dof / q - (q + k + 1) / 2) * power - (ranks - 2) / 2
        return -self.n * power * np.log(special.betaincinv(left / 2, ranks / 2, level))

    def room(self, dof: int) -> int:
        return dof - self.outputs

    @cached_property
    def traits(self) -> Sequence[Family]:
        left, chosen = self._to_columns.copy(), []
        for _ in range(self.outputs):
            chosen.append(at := int(np.sum(left**2, axis=1).round(9).argmax()))
            left -= np.outer(left @ left[at], left[at]) / max(left[at] @ left[at], _DEPENDENT)
        return [self.columns[at] for at in sorted(chosen)]

    def with_traits(self, values: Sequence[Array]) -> Self:
        other = type(self)(np.column_stack(list(map(to_host, values))), self.frame)
        return other if other.outputs == self.outputs else self

    def _standard(self, rows: np.ndarray) -> np.ndarray:
        """Uncorrelated rows of variance 1, each as near to its own as can be."""
        weights, base = self.frame.weights, self.frame.base
        rows = rows - (rows * weights) @ base.T @ base
        rows = rows / np.sqrt(np.maximum(rows**2 @ weights, PERFECT))[:, None]
        values, vectors = np.linalg.eigh((rows * weights) @ rows.T)
        q = self.outputs
        standard = (vectors[:, -q:] / np.sqrt(np.maximum(values[-q:], PERFECT))).T @ rows
        return vectors @ standard if len(rows) == q else standard

    def score_residuals(self, eta: Array, fitted: int, ranks: Ranks | None) -> Residuals | None:
        """Each residual that does not look normal is transformed.

        That is done again once they are uncorrelated, since two responses may differ by outliers.
        """
        backend, changed = self.frame.backend, False
        rows = self._to_columns @ backend.download(self.y - self.apart(eta))
        for _ in range(2):
            for row in rows:
                if ranks and (adjusted := ranks.adjusted(row)) is not None:
                    row[:], changed = adjusted, True
            rows = self._standard(rows)
        if len(self._to_columns) == self.outputs:  # each row then goes with one output
            rows = (self._to_columns / np.linalg.norm(self._to_columns, axis=0)).T @ rows
        share = 1 - fitted / self.n
        return Residuals(backend.upload((rows * self.frame.weights).ravel() * share**0.5), changed)
