"""Blocks of the genome, which are cut where nothing is associated; and their Gram matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..columns.working_set import bordered, submatrix
from .bases import Bases
from .model import Linkage

#: A longer stretch is cut, in the middle half of its next so many variants.
BLOCK_VARIANTS = 6000
_AROUND, _QUIET = 100, 30.0  # variants on each side of a cut, and the χ² that none may reach
_JITTER = 1e-8


def block_ends(linkage: Linkage, z: np.ndarray, spanned: np.ndarray) -> np.ndarray:
    """The first variant of each block, and the count. No cut comes before one that is `spanned`."""
    squares = np.pad(z**2, _AROUND)
    loudest = np.lib.stride_tricks.sliding_window_view(squares, 2 * _AROUND + 1)
    ends = [0]
    for stop in linkage.panel.starts[1:].tolist():
        for start in range(ends[-1], stop - BLOCK_VARIANTS, BLOCK_VARIANTS // 2):
            places = np.arange(start + BLOCK_VARIANTS // 2, start + 3 * BLOCK_VARIANTS // 4, 5)
            noise = np.where(spanned[places], np.inf, loudest[places].max(axis=1))
            ends += [int(places[noise.argmin()])] * bool(noise.min() < _QUIET)
        ends += [stop] * (stop == len(z) or not spanned[stop])
    return np.array(ends)


class Part(NamedTuple):
    """A block's active terms, and their least-squares fit.

    Attributes
    ----------
    inverse, coef, gain : of their Gram matrix; by slot; and the fall in deviance.
    owners : (slots, terms), 1 where the slot is the term's.
    variants, each : their variants, and each term's weights on those, (variants, terms).
    """

    terms: tuple[int, ...]
    inverse: np.ndarray
    coef: np.ndarray
    gain: float
    owners: np.ndarray
    variants: np.ndarray
    each: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return self.each.sum(axis=1)

    @property
    def spread(self) -> np.ndarray:
        """(variants, terms): each variant's share of a term's χ²."""
        return self.each**2 / np.maximum(np.sum(self.each**2, axis=0), 1e-300)

    def squares(self, coef: np.ndarray) -> np.ndarray:
        """Each term's χ², from a coefficient for each slot."""
        return coef**2 @ self.owners


class Beside(NamedTuple):
    """Some terms' score and information beside a part, once others have left it at a `cost`.

    `coef` is then the part's, with 0 for those that left. `across` is between their slots and the
    part's.
    """

    gradient: np.ndarray
    schur: np.ndarray
    coef: np.ndarray
    cost: float
    across: np.ndarray


class Block:
    """The members in a `stretch` of variants. `gram` is between their slots, in their order."""

    def __init__(self, linkage: Linkage, bases: Bases, stretch: slice) -> None:
        self._linkage, self._bases, self.stretch = linkage, bases, stretch
        self.members, self.gram = dict[int, np.ndarray](), np.zeros((0, 0))

    def places(self, terms: Sequence[int]) -> np.ndarray:
        """Of their slots in `gram`."""
        return np.concatenate([np.zeros(0, int), *map(self.members.__getitem__, terms)])

    def _list(self, terms: list[int]) -> None:
        ends = np.cumsum([0, *self._bases.ranks[terms]]).tolist()
        self.members = dict(zip(terms, map(np.arange, ends, ends[1:]), strict=True))

    def admit(self, terms: list[int]) -> None:
        (known, theirs), (new, ours) = map(self._bases.of, (list(self.members), terms))
        across, within = np.split(ours @ self._linkage.between(new, known), [len(known)], axis=1)
        self.gram = bordered(
            self.gram, (theirs @ across.T).T, np.ascontiguousarray(ours @ within.T)
        )
        self._list([*self.members, *terms])

    def keep(self, terms: list[int]) -> None:
        self.gram = submatrix(self.gram, places := self.places(terms), places)
        self._list(terms)

    def system(self, terms: Sequence[int]) -> np.ndarray:
        """Their Gram matrix, which stays definite where groups overlap."""
        places = self.places(terms)
        return submatrix(self.gram, places, places) + _JITTER * np.eye(len(places))

    def part(self, terms: tuple[int, ...], scores: np.ndarray) -> Part:
        """The least-squares fit of some members, from every slot's score."""
        own, inverse = scores[self._bases.slots(terms)], np.linalg.inv(self.system(terms))
        (variants, factors), coef = self._bases.of(terms), inverse @ own
        owners = np.repeat(np.eye(len(terms)), self._bases.ranks[list(terms)], axis=0)
        each = factors.T @ (owners * coef[:, None])
        return Part(terms, inverse, coef, float(coef @ own), owners, variants, each)

    def gradient(self, part: Part, scores: np.ndarray) -> np.ndarray:
        """For the slots of all members."""
        own = scores[self._bases.slots(list(self.members))]
        return own - part.coef @ self.gram[self.places(part.terms)]

    def beside(
        self, part: Part, scores: np.ndarray, leaving: Sequence[int], terms: Sequence[int]
    ) -> Beside:
        held, own = self.places(part.terms), self.places(terms)
        inverse, coef, cost = part.inverse, part.coef, 0.0
        if leaving:
            at = np.flatnonzero((held[:, None] == self.places(leaving)).any(axis=1))
            lost = np.linalg.inv(inverse[at][:, at])
            step, cost = inverse[:, at] @ lost, coef[at] @ lost @ coef[at]
            inverse, coef = inverse - step @ inverse[at], coef - step @ coef[at]
        rows = self.gram[own]
        across = rows[:, held]
        gradient = scores[self._bases.slots(terms)] - across @ coef
        return Beside(
            gradient, rows[:, own] - across @ inverse @ across.T, coef, float(cost), across
        )
