"""All that the search knows of a study. Nothing here has an entry for each sample.

A *term* is a group in one of its forms, by its number in `Terms`. Its *slots* are the coordinates
of an orthonormal basis of its columns. The *members* are the terms whose Hessian is at hand.
"""

from __future__ import annotations

from collections.abc import Collection, Generator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

if TYPE_CHECKING:
    from .criteria import Criterion

T = TypeVar("T")
Groups = tuple[int, ...]
#: Work that pauses at each pass over the design, so that several searches can share the pass.
Task = Generator[Any, Any, T]


class Likelihood(Protocol):
    """How a deviance becomes evidence. `floor` is the deviance of a perfect fit."""

    floor: float
    #: Its square times a deviance is in the units of the trait.
    unit: float
    #: Whether there is nothing to explain.
    explained: bool
    #: Whether −2 log likelihood is a multiple of the deviance's logarithm, and not of itself.
    logarithmic: bool

    def neg2_log_likelihood(self, deviance: float) -> float: ...

    def break_even(self, deviance: float, penalties: np.ndarray) -> np.ndarray: ...

    def noise_quantile(
        self, ranks: np.ndarray, dof: np.ndarray, level: np.ndarray
    ) -> np.ndarray: ...


class Fit(Protocol):
    """The least deviance that some members can reach. It holds until the members change."""

    groups: Groups
    deviance: float


class Quadratic(NamedTuple):
    """The deviance near a fit, as a sum over blocks that hardly meet.

    A step s in one block's coefficients changes it by sᵀ (gram + ridge) s − 2 sᵀ gradient.

    Attributes
    ----------
    terms : (G,), block by block. Their indices are *places*.
    starts, firsts : each term's first slot, and each block's first place; both with the end.
    grams : a matrix for each block, whose last rows and columns are its slots'.
    ridge : (slots,).
    vectors : (3, outputs, slots). The coefficients; the gradient; and the products of any part
        of the fitted values that the coefficients should not be credited with.
    overlap : the usual correlation of two blocks' slots, by chance.
    """

    terms: np.ndarray
    starts: np.ndarray
    firsts: np.ndarray
    grams: Sequence[np.ndarray]
    ridge: np.ndarray
    vectors: np.ndarray
    overlap: float = 0.0


class Within(NamedTuple):
    """A whole group beside a model that lacks all its terms, and has that `deviance`.

    `gradient` and `schur` are the score and information of its slots. `singles` has each of its
    columns as a combination of those slots, and `burden` has its burden.
    """

    deviance: float
    gradient: np.ndarray
    schur: np.ndarray
    singles: np.ndarray
    burden: np.ndarray


class PathRow(NamedTuple):
    """The result at one size. `held_out` is the deviance of any samples that are held out."""

    groups: Groups
    deviance: float
    criterion: float
    held_out: float


class Loss(Protocol):
    """A deviance as a function of the coefficients. Each `fit` that it is given is its own."""

    @property
    def members(self) -> Collection[int]: ...

    @property
    def blocks(self) -> Sequence[Groups]:
        """The members, in stretches that hardly meet. A group's terms are in one."""

    def admit(self, terms: Sequence[int], limit: float = np.inf) -> bool:
        """Make members of `terms`, up to `limit` columns for each block. False if none is new."""

    def keep(self, terms: Sequence[int]) -> None:
        """Drop all other members."""

    def fit(self, terms: Groups, near: Any = None, goal: float = np.inf) -> Any:
        """The `Fit` of `terms`, starting from any fit `near` it, even one that no longer holds.

        If its deviance cannot fall to the `goal`, any greater deviance may stand for it.
        """

    def quadratic(self, fit: Any, among: Groups = ()) -> Quadratic:
        """Of all members. Given inactive ones to choose `among`, it may leave the others out."""

    def sacrifices(self, fit: Any) -> tuple[np.ndarray, np.ndarray]:
        """The members, and the paper's measure of each: ‖β_j‖² if it is active, else ‖d_j‖²."""

    def best(
        self, fits: Sequence[Any], thresholds: np.ndarray, count: int
    ) -> Task[tuple[np.ndarray, np.ndarray]]:
        """Of all terms, the `count` with the highest ‖d_j‖² less the threshold of their kind.

        `thresholds`, and the terms and scores that it gives, have a row for each fit. The one fit
        that it was last given may be given again after the members have changed.
        """

    def proxies(self, fit: Any, active: Groups, criterion: Criterion) -> Sequence[int]:
        """Of all terms, those that might take the place of one of `active`."""

    def within(self, fit: Any, leaving: Groups, group: int) -> Within:
        """For a whole group that is a member, and whose active terms are `leaving`."""

    def test(self, fit: Any, terms: Sequence[int], criterion: Criterion) -> np.ndarray:
        """By how much each beats its penalty beside the fit's other terms. Only the sign must be
        right. The terms are all active or all inactive."""

    def at(self, fit: Any) -> Self:
        """The loss on which entries to `fit` should be judged: this one, unless that is made from
        the residuals of an earlier fit. It has the same members."""

    def path(self, fit: Any, heads: Sequence[Groups], criterion: Criterion) -> list[PathRow]:
        """For models that each extend the one before, of which `fit` is one."""


def block_numbers(loss: Loss) -> dict[int, int]:
    """Each member's place in `blocks`."""
    return {term: at for at, block in enumerate(loss.blocks) for term in block}
