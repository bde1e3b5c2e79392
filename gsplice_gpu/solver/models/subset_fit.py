"""The fit of one set of groups, and what it says about adding or dropping others."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...backend import Array, Backend, spans
from ..columns.working_set import WorkingSet
from .extended import Extended
from .response import Response

#: Added to the diagonal of every system, so that groups which share directions need no special
#: case. Deviances are evaluated without it, and the final coefficients are refined free of it.
NUGGET = 1e-10
_DIRECT_INVERSE = 64
_COLUMNS_AT_ONCE = 96
_SPARE_ROWS = 64
_FEW_ROWS = 32  # when many more enter, factoring afresh is cheaper than updating

Groups = tuple[int, ...]


def inverse_root(backend: Backend, matrix: Array) -> Array:
    """Lower-triangular W with ``W.T @ W`` the inverse of semi-definite ``matrix + NUGGET``."""
    if matrix.shape[0] == 0:
        return matrix
    return lower_inverse(backend, backend.xp.linalg.cholesky(backend.plus_diagonal(matrix, NUGGET)))


def lower_inverse(backend: Backend, lower: Array) -> Array:
    """The inverse of a lower triangle, by halves: the Array API has no triangular solve."""
    size, half = lower.shape[0], lower.shape[0] // 2
    if size <= _DIRECT_INVERSE:
        return backend.xp.linalg.inv(lower)
    result = backend.zeros(size, size)
    result[:half, :half] = first = lower_inverse(backend, lower[:half, :half])
    result[half:, half:] = second = lower_inverse(backend, lower[half:, half:])
    result[half:, :half] = backend.product(second, backend.product(-lower[half:, :half], first))
    return result


def complement_root(backend: Backend, schur: Array) -> Array:
    """`inverse_root` of a Schur complement, which rounding can leave slightly indefinite."""
    xp = backend.xp
    values, vectors = xp.linalg.eigh(schur)
    return (vectors / xp.sqrt(xp.abs(values) + NUGGET)).T


class Fit(ABC):
    """The best coefficients for `groups`, in the working set's orthonormal bases.

    Attributes
    ----------
    slots : (k,), the working-set rows in the model.
    coef : (m,), β for every slot, 0 outside the model; on the host.
    deviance : twice the penalised loss, no lower than that of a perfect fit.
    """

    coef: np.ndarray
    deviance: float

    def __init__(self, working: WorkingSet, response: Response, groups: Groups) -> None:
        self.working, self.response, self.groups = working, response, groups
        self.backend, self.xp = working.backend, working.backend.xp
        self.slots = working.slots(groups, base=True)
        self.version, self.layout = working.version, working.layout

    @property
    @abstractmethod
    def gradient(self) -> np.ndarray:
        """d = Z r for every slot, (m,), on the host."""

    @property
    @abstractmethod
    def curvature(self) -> float:
        """The mean curvature, which stands in for the Hessian when groups are only ranked."""

    @property
    @abstractmethod
    def whitener(self) -> Array:
        """W, (any, k), with WᵀW the inverse Hessian of the model."""

    @property
    @abstractmethod
    def coordinates(self) -> Array:
        """z, with β = Wᵀ z."""

    @abstractmethod
    def hessian(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """A block of half the deviance's Hessian."""

    @abstractmethod
    def exchanged(self, leaving: Groups, entering: Groups) -> Fit:
        """The fit without `leaving` and with `entering`."""

    @abstractmethod
    def deviance_after(self, leaving: Groups, entering: Groups) -> float:
        """The deviance of `exchanged`, at less cost where the loss allows."""

    def deviances_without(self, members: Sequence[int]) -> list[float]:
        """The deviance after each member in turn leaves."""
        return [self.deviance_after((group,), ()) for group in members]

    def promised_deviance(self, leaving: Groups, entering: Groups) -> float:
        """`deviance_after` by the quadratic model at this fit, which is exact for least squares."""
        gradient, schur, change = self.outside(leaving, self.working.slots(entering))
        if entering:
            system = self.backend.plus_diagonal(schur, NUGGET)
            change = change - gradient @ self.xp.linalg.solve(system, gradient)
        return max(self.deviance + float(self.backend.download(change)), self.response.floor)

    def outside(self, leaving: Groups, slots: np.ndarray) -> tuple[Array, Array, Array]:
        """By the quadratic model without `leaving`: the gradient and the Schur complement of
        `slots`, and the rise in deviance."""
        backend, lost = self.backend, self.lost_directions(leaving)
        freed = self.coordinates @ lost
        if not len(slots):
            return None, None, freed @ freed
        overlap = self.overlap(slots)
        regained, shared = backend.product(lost.T, overlap), overlap.T
        schur = self.hessian(slots, slots) - backend.inner(shared, shared) + regained.T @ regained
        return backend.upload(self.gradient[slots]) + freed @ regained, schur, freed @ freed

    def whitener_after(self, leaving: Groups, entering: Groups) -> Array | None:
        """`whitener` for another model under this Hessian; None if factoring afresh is better.

        A group enters by appending its whitened Schur complement. It leaves by projecting the span
        of its columns out of the frame, which leaves spare rows but needs no triangular form.
        """
        working, backend, new = self.working, self.backend, self.working.slots(entering)
        if len(new) > max(_FEW_ROWS, len(self.slots) / 4):
            return None
        whitener, slots = self.whitener, working.slots(self.groups_after(leaving, ()), base=True)
        height, width = whitener.shape[0], len(slots)
        if height + len(new) > 1.25 * (width + len(new)) + _SPARE_ROWS:
            return None
        if leaving:
            lost = self.lost_directions(leaving)
            whitener = working.take(whitener, self.places(slots), axis=1)
            whitener -= backend.product(lost, backend.product(lost.T, whitener))
        if not entering:
            return whitener
        overlap = backend.product(whitener, self.hessian(slots, new))
        root = complement_root(backend, self.hessian(new, new) - overlap.T @ overlap)
        result = backend.zeros(height + len(new), width + len(new))
        result[:height, :width] = whitener
        result[height:, :width] = backend.product(-(root @ overlap.T), whitener)
        result[height:, width:] = root
        return result

    def lost_directions(self, leaving: Groups) -> Array:
        """An orthonormal basis, among the coordinates, of what the model loses with `leaving`."""
        part = self._columns(slots := self.working.slots(leaving))
        return self.xp.linalg.qr(part)[0] if len(slots) else part

    def _columns(self, slots: np.ndarray) -> Array:
        """The columns of W for some of the model's groups."""
        return self.working.take(self.whitener, self.places(slots), axis=1)

    def _whitened(self, vector: Array) -> Array:
        return self.whitener @ vector

    def _unwhitened(self, rows: Array) -> Array:
        return self.backend.product(rows, self.whitener)

    def variances(self) -> np.ndarray:
        """The diagonal of the model's inverse Hessian, on the host."""
        return self.backend.download(self.backend.column_squares(self.whitener))

    def overlap(self, slots: np.ndarray) -> Array:
        """W H_Aj: the coordinates of what other slots share with the model."""
        return self.backend.product(self.whitener, self.hessian(self.slots, slots))

    def coef_without(self, leaving: Sequence[Groups]) -> np.ndarray:
        """By the quadratic model, `coef` after each of several removals, as (R, m)."""
        backend, z, kept = self.backend, self.coordinates, []
        for slots in map(self.working.slots, leaving):
            part = self._columns(slots)
            freed = self.xp.linalg.solve(part.T @ part, z @ part) if len(slots) else z @ part
            kept.append(z - part @ freed)
        coef = self.spread(backend.download(self._unwhitened(self.xp.stack(kept))))
        for row, groups in zip(coef, leaving, strict=True):
            row[self.working.slots(groups)] = 0
        return coef

    def groups_after(self, leaving: Groups, entering: Groups) -> Groups:
        return tuple(group for group in self.groups if group not in leaving) + entering

    def places(self, slots: np.ndarray) -> np.ndarray:
        """Where some of the model's slots stand within it."""
        return self._place_of_slot[slots]

    @cached_property
    def _place_of_slot(self) -> np.ndarray:
        places = np.zeros(self.working.size, int)
        places[self.slots] = np.arange(len(self.slots))
        return places

    def spread(self, coef: np.ndarray) -> np.ndarray:
        """A value per slot, from one per row of the model."""
        everywhere = np.zeros((*coef.shape[:-1], self.working.size))
        everywhere[..., self.slots] = coef
        return everywhere

    def add_gains(self, candidates: Sequence[int]) -> np.ndarray:
        """The fall in deviance if each candidate enters and the model is refitted.

        This is d_jᵀ (H_jj − H_jA H_AA⁻¹ H_Aj)⁻¹ d_j: exact for least squares, else Rao's score.
        """
        slots = self.working.slots(candidates)
        overlap = self.overlap(slots)
        schur = self.hessian(slots, slots) - overlap.T @ overlap
        gradient = self._gradient_beyond(slots, overlap)
        steps = self._by_group(schur, gradient, candidates, NUGGET)
        return self.working.sums(candidates, steps * gradient)

    def _gradient_beyond(self, slots: np.ndarray, overlap: Array) -> np.ndarray:
        """Of slots outside the model, were the model's own gradient exactly 0."""
        return self.gradient[slots]

    def for_response(self, coef: np.ndarray) -> np.ndarray:
        """Coefficients like `coef`, in the units whose linear predictor the response takes."""
        return coef

    def predictor(self, coef: np.ndarray | None = None) -> Array:
        """The linear predictor of this fit, or of (R, m) coefficients derived from it."""
        return self.working.rows.combine(self.for_response(self.coef if coef is None else coef))

    @cached_property
    def evidence(self) -> tuple[Array | None, bool]:
        """`Extended.evidence` as its product with every slot, and whether it is transformed."""
        response, fitted = self.response, len(self.slots) // self.response.outputs
        found = isinstance(response, Extended) and response.evidence(self.predictor(), fitted)
        if not found:
            return None, False
        return self.working.rows.correlate(found.residual), found.transformed

    def score_statistic(self, group: int, n: int) -> float:
        """The score test of an outsider, which is χ² on its rank under noise."""
        if (products := self.evidence[0]) is None:
            return n * float(self.add_gains([group])[0])
        working, slots = self.working, self.working.slots([group])
        overlap = self.overlap(slots)
        known = self._whitened(working.take(products, self.slots))
        score = working.take(products, slots) - known @ overlap
        system = self.backend.plus_diagonal(
            self.hessian(slots, slots) - overlap.T @ overlap, NUGGET
        )
        return n * float(self.backend.download(score @ self.xp.linalg.solve(system, score)))

    def sharpen(self) -> None:  # noqa: B027
        """Take the Hessian at this very fit, where it was taken near it."""

    def drop_costs(self, members: Sequence[int]) -> np.ndarray:
        """The rise in deviance if each member leaves and the rest is refitted.

        This is β_jᵀ ((H_AA⁻¹)_jj)⁻¹ β_j: exact for least squares, else Wald's statistic.
        """
        coef = self.coef[self.working.slots(members)]
        return self.working.sums(members, self.freed_gradients(members) * coef)

    def freed_gradients(self, members: Sequence[int]) -> np.ndarray:
        """d_j of each member once it has left, by the quadratic model: a value for each slot."""
        parts, widest = [np.zeros(0)], int(self.working.widths_of(members).max(initial=1))
        for span in spans(len(members), _COLUMNS_AT_ONCE // widest):
            slots = self.working.slots(members[span])
            part = self._columns(slots)
            parts.append(self._by_group(part.T @ part, self.coef[slots], members[span], 0.0))
        return np.concatenate(parts)

    def rough_drop_costs(self) -> np.ndarray:
        """`drop_costs` of every working-set member, as if its columns were uncorrelated."""
        return self.working.norms(self.spread(self.coef[self.slots] / np.sqrt(self.variances())))

    def _by_group(
        self, matrix: Array, vector: np.ndarray, groups: Sequence[int], nugget: float
    ) -> np.ndarray:
        """(M_jj)⁻¹ v_j for each group. Ragged blocks are solved as one masked matrix."""
        backend, xp, working = self.backend, self.xp, self.working
        widths = working.widths_of(groups)
        owner = np.repeat(np.arange(len(groups)), widths)
        count, width, right = len(groups), int(widths[0]), backend.upload(vector)
        if (widths == width).all():
            # Entry (j, a, b) of the stack of diagonal blocks, as a position in the flat matrix.
            rows = np.arange(count * width).reshape(count, width, 1)
            places = (rows * len(owner) + rows.mT).ravel()
            blocks = xp.reshape(
                working.take(xp.reshape(matrix, (-1,)), places), (count, width, width)
            )
            system, right = (
                blocks + nugget * backend.eye(width),
                xp.reshape(right, (count, width, 1)),
            )
        else:
            mask = backend.upload((owner[:, None] == owner).astype(np.float64))
            system = matrix * mask + nugget * backend.eye(len(owner))
        return backend.download(xp.linalg.solve(system, right)).ravel()
