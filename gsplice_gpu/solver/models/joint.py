"""Several quantitative responses with one set of groups, and errors of unknown covariance.

Each response's coefficients are its own least squares. Sets of groups are compared by the
determinant of the residuals' covariance, which makes the likelihood ratio Wilks's.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from ...backend import Array
from ..columns.basis import Frame
from ..columns.stacked import StackedSet, kron
from .extended import Evidence, Extended
from .losses import Gaussian
from .normal_scores import NormalScores
from .response import Response
from .subset_fit import Fit, Groups

_DEPENDENT = 1e-12  # responses with a smaller variance in some direction do not span it
_PERFECT = 1e-8  # the least share of a direction's variance that a fit is taken to leave


class JointGaussian(Gaussian):
    """y has a column for each response. `scale` is how many of them are linearly independent."""

    name = "multitask"
    quadratic = False
    stacked = lenient_ratio = True
    clear_wald = np.inf

    def response(self, y: np.ndarray, frame: Frame) -> Response:
        return JointResponse(y, frame)

    def room(self, dof: int) -> int:
        return dof - int(self.scale)

    def noise_quantile(
        self, ranks: np.ndarray, dof: np.ndarray, level: float, y: np.ndarray
    ) -> np.ndarray:
        """Rao's approximation to the law of Wilks's Λ, which is exact up to two responses."""
        q, k = self.scale, ranks / self.scale
        power = np.sqrt(np.where(ranks > 2, (ranks**2 - 4) / np.maximum(k**2 + q**2 - 5, 1), 1))
        left = (dof / q - (q + k + 1) / 2) * power - (ranks - 2) / 2
        return -len(y) * power * np.log(special.betaincinv(left / 2, ranks / 2, level))


def _whitening(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For covariances (…, q, q): the deviances, and the roots that leave those times I / q."""
    q, (values, vectors) = covariance.shape[-1], np.linalg.eigh(covariance)
    values = np.maximum(q * values, _PERFECT)
    deviance = np.exp(np.log(values).mean(axis=-1))
    return deviance, (vectors * np.sqrt(deviance[..., None] / values)[..., None, :]) @ vectors.mT


class JointResponse(Extended):
    """The outputs are uncorrelated combinations of the responses, with variances that add to 1.

    Attributes
    ----------
    columns : each response by itself.
    """

    def __init__(self, y: np.ndarray, frame: Frame) -> None:
        self.columns = [Response(column, Gaussian(), frame) for column in y.T]
        probes = np.stack([column.probe for column in self.columns])
        values, vectors = np.linalg.eigh((probes * frame.weights) @ probes.T)
        q = max(int((values > _DEPENDENT).sum()), 1)
        if q > 1 and q + 1 >= np.count_nonzero(frame.weights) - len(frame.base):
            raise ValueError(
                f"There are {y.shape[1]} responses and only {np.count_nonzero(frame.weights)} "
                "samples, too few to estimate how their errors are correlated. Use fewer responses."
            )
        self._stack(self.columns[:q])
        values, vectors = np.maximum(values[-q:], _DEPENDENT), vectors[:, -q:]
        self.probe = (vectors / np.sqrt(q * values)).T @ probes
        self._to_columns = vectors * np.sqrt(q * values)
        self.given, self.y, self.loss = y, frame.backend.upload(self.probe), JointGaussian(q)
        self.explained, self.floor = not probes.any(), 1.001 * _PERFECT
        units = [column.unit for column in self.columns]
        self.unit = float(np.exp(np.log(units).mean() + np.log(values).mean() / 2))

    def deviance(self, eta: Array, weights: Array | None = None) -> Array:
        """The mean squared distance, under the covariance of the responses themselves."""
        squares = self._xp.sum((self.y - self.apart(eta)) ** 2, axis=-2)
        return squares @ (self.frame.device_weights if weights is None else weights)

    def derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The residuals are whitened by their own covariance, as a fit's gradient is."""
        backend, weights = self.frame.backend, self.frame.device_weights
        residual = self.y - self.apart(eta)
        roots = _whitening(backend.download((residual * weights) @ residual.mT))[1]
        return self._xp.reshape(backend.upload(roots) @ residual * weights, eta.shape), weights

    @cached_property
    def tamed(self) -> Response:
        if all(column.tamed is column for column in self.columns):
            return self
        columns = [column.tamed.given for column in self.independent]
        response = JointResponse(np.column_stack(columns), self.frame)
        return response if response.outputs == self.outputs else self

    @cached_property
    def independent(self) -> list[Response]:
        """As many of `columns` as span them all."""
        left, chosen = self._to_columns.copy(), []
        for _ in range(self.outputs):
            chosen.append(at := int(np.sum(left**2, axis=1).round(9).argmax()))
            left -= np.outer(left @ left[at], left[at]) / max(left[at] @ left[at], _DEPENDENT)
        return [self.columns[at] for at in sorted(chosen)]

    @cached_property
    def scores(self) -> NormalScores:
        return NormalScores(self.frame)

    def _standard(self, rows: np.ndarray) -> np.ndarray:
        """Uncorrelated rows of variance 1, each as near to its own as can be."""
        weights, base = self.frame.weights, self.frame.base
        rows = rows - (rows * weights) @ base.T @ base
        rows = rows / np.sqrt(np.maximum(rows**2 @ weights, _PERFECT))[:, None]
        values, vectors = np.linalg.eigh((rows * weights) @ rows.T)
        q = self.outputs
        standard = (vectors[:, -q:] / np.sqrt(np.maximum(values[-q:], _PERFECT))).T @ rows
        return vectors @ standard if len(rows) == q else standard

    def evidence(self, eta: Array, fitted: int, robust: bool = True) -> Evidence:
        """Normal scores replace each residual that does not look normal.

        That is done again once they are uncorrelated, since two responses may differ by outliers.
        """
        backend, scores, changed = self.frame.backend, self.scores, False
        rows = self._to_columns @ backend.download(self.y - self.apart(eta))
        for _ in range(2):
            for row in rows if robust else ():
                if (spread := scores.spread(row)) is not None or not scores.look_normal(row):
                    row[:], changed = scores.of(row, spread), True
            rows = self._standard(rows)
        share = 1 - fitted / np.count_nonzero(self.frame.weights)
        return Evidence(backend.upload((rows * self.frame.weights).ravel() * share**0.5), changed)


class JointFit(Fit):
    """Its outputs are whitened again, by its own residuals, so that its Hessian is the Gram matrix.

    Parameters
    ----------
    single : a least-squares fit of these groups, to any response, which keeps their factor.
    targets : (outputs, single slots), Z (w y).
    """

    def __init__(
        self, working: StackedSet, response: Response, single: Fit, targets: Array
    ) -> None:
        super().__init__(working, response, single.groups)
        backend, q = self.backend, response.outputs
        self.single, self._stacked, self._targets = single, working, targets
        z = working.take(targets, single.slots, axis=1) @ single.whitener.T
        coef = z @ single.whitener
        gradient = targets - coef @ working.take(working.single.gram, single.slots)
        both = backend.download(self.xp.concat([targets, gradient, coef], axis=1))
        target, gradient, coef = np.split(both, working.single.size * np.array([1, 2]), axis=1)
        explained = coef @ (target + gradient)[:, single.slots].T
        left = np.eye(q) / q * (not response.explained) - (explained + explained.T) / 2
        deviance, self._root = _whitening(left)
        self.deviance, self._z = max(float(deviance), response.floor), z
        self.coef = single.spread(self._root @ coef).T.ravel()
        self._gradient = (self._root @ gradient).T.ravel()

    @property
    def gradient(self) -> np.ndarray:
        return self._gradient

    @property
    def curvature(self) -> float:
        return 1.0

    @cached_property
    def whitener(self) -> Array:
        return kron(self.backend, self.single.whitener, len(self._root))

    def _columns(self, slots: np.ndarray) -> Array:
        """As in the next three, from `single`'s factor: `whitener` is q² times its size."""
        single = self.single._columns(self._stacked.rows.slots(slots))
        return kron(self.backend, single, len(self._root))

    def _whitened(self, vector: Array) -> Array:
        by_slot = self.xp.reshape(vector, (len(self.single.slots), len(self._root)))
        return self.xp.reshape(self.single.whitener @ by_slot, (-1,))

    def _unwhitened(self, rows: Array) -> Array:
        xp, count, q, whitener = self.xp, rows.shape[0], len(self._root), self.single.whitener
        apart = xp.reshape(xp.reshape(rows, (count, whitener.shape[0], q)).mT, (count * q, -1))
        each = xp.reshape(self.backend.product(apart, whitener), (count, q, whitener.shape[1]))
        return xp.reshape(each.mT, (count, len(self.slots)))

    def variances(self) -> np.ndarray:
        return np.repeat(self.single.variances(), len(self._root))

    @cached_property
    def coordinates(self) -> Array:
        return self.xp.reshape((self.backend.upload(self._root) @ self._z).T, (-1,))

    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        return self.working.block(rows, columns)

    def overlap(self, slots: np.ndarray) -> Array:
        single = self.single.overlap(self._stacked.rows.slots(slots))
        return kron(self.backend, single, len(self._root))

    def for_response(self, coef: np.ndarray) -> np.ndarray:
        by_slot = coef.reshape(
            *coef.shape[:-1], self.working.size // len(self._root), len(self._root)
        )
        return (by_slot @ np.linalg.inv(self._root)).reshape(coef.shape)

    def score_statistic(self, group: int, n: int) -> float:
        """For normal errors Wilks's test is exact, and needs no second one."""
        return super().score_statistic(group, n) if self.evidence[1] else np.inf

    def exchanged(self, leaving: Groups, entering: Groups) -> JointFit:
        single = self.single.exchanged(leaving, entering)
        return JointFit(self._stacked, self.response, single, self._targets)

    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        return self.exchanged(leaving, entering).deviance
