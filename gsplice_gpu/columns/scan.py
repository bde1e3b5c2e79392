"""What the solver may ask of the whole design: each group's score against residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..backend import Array


class Query(NamedTuple):
    """The arguments of `Scan.best`, for one residual."""

    scan: Any
    residuals: Array
    thresholds: np.ndarray
    wanted: int


Answer = tuple[np.ndarray, np.ndarray]


class Scan(Protocol):
    """What the solver knows of the whole design.

    Attributes
    ----------
    ranks, kinds : (J,), each group's rank once the intercept and covariates are projected out, and
        its place in a table of thresholds. Where several forms are offered, a group is a *term*.
    means, spreads, first_products, explained : (p,), for each column that is in a group: its
        training mean, its deviation, its product with the response, and the variance that the
        covariates explain.
    """

    ranks: np.ndarray
    kinds: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    first_products: np.ndarray
    explained: np.ndarray

    def best(
        self, residuals: Array | None, thresholds: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `count` groups with the largest ‖d_j‖² − thresholds[r, kind_j], and those
        scores.

        `residuals` is (R, n), already weighted, on the host or the device. None stands for the
        response, whose scores cost no further read; nor may those of the array given last. Both
        results are (R, count) or narrower, in no order.
        """

    def answer(self, queries: Sequence[Query]) -> list[Answer]:
        """`best` for several scans of this design, in shared passes."""

    def with_ridge(self, ridge: float) -> Scan:
        """This scan, which has a ridge penalty, under another."""

    def for_probes(self, probes: np.ndarray) -> list[Scan]:
        """This scan for each of several other responses (R, n), with the same factors."""

    def first_gains(self) -> np.ndarray:
        """Every group's ‖d_j‖² for the response, (J,)."""

    def dual(self, residual: Array) -> np.ndarray:
        """Xᵀ r for one weighted residual, in the columns of X."""


def for_all_gains(scan: Scan, residuals: Array) -> Query:
    """What asks for every group's ‖d_j‖², for weighted residuals (R, n)."""
    thresholds = np.zeros((residuals.shape[0], scan.kinds.max() + 1))
    return Query(scan, residuals, thresholds, len(scan.ranks))


def in_order(scan: Scan, answer: Answer) -> np.ndarray:
    """The answer to that, as (R, J)."""
    gains = np.zeros((len(answer[0]), len(scan.ranks)))
    np.put_along_axis(gains, *answer, axis=1)
    return gains


def all_gains(scan: Scan, residuals: Array) -> np.ndarray:
    """Both, in a pass of its own."""
    return in_order(scan, scan.best(*for_all_gains(scan, residuals)[1:]))


class NotFiniteError(ValueError):
    def __init__(self, column: int, row: int | None) -> None:
        super().__init__(column, row)
        self.column, self.row = column, row

    def __str__(self) -> str:
        if self.row is None:
            return f"X has values too large to square in column {self.column}. Rescale it."
        return (
            f"X has NaN or infinity at row {self.row}, column {self.column} (counting from 0). "
            "Impute it, or remove that row or column."
        )
