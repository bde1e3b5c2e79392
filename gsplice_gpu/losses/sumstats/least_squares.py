"""Least-squares fits of z-scores, each block on its own. A fall in deviance is a χ²."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...linkage.blocks import Beside, Part
from ...search.loss import Groups
from .members import Members

#: Added to every deviance: a panel's errors may credit a passing model with all the variance.
_SPARE = 1e5
_LINKED = 0.2  # r² with an active term's effect


@dataclass(eq=False)
class Fit:
    """`parts` has one for each block. It is of one `fitter`, at one `version` of the members."""

    groups: Groups
    deviance: float
    parts: list[Part]
    fitter: LeastSquares
    version: int

    @cached_property
    def effects(self) -> tuple[np.ndarray, np.ndarray]:
        """The variants that have a weight, rising, and those weights."""
        variants, weights = zip(*((own.variants, own.weights) for own in self.parts), strict=True)
        return np.concatenate(variants), np.concatenate(weights)

    @cached_property
    def explained(self) -> np.ndarray:
        """The part of each variant's z-score that its own block's terms explain."""
        linkage, blocks = self.fitter.members.linkage, self.fitter.members.blocks
        linkage.rows(self.effects[0])  # all at once
        each = zip(blocks, self.parts, strict=True)
        return np.concatenate([linkage.times(p.variants, p.weights, b.stretch) for b, p in each])


class Rivals(NamedTuple):
    """Terms of an active one's form. For each: its r² with the active one's effect; and its χ² in
    that one's place, as a share of that one's."""

    terms: np.ndarray
    links: np.ndarray
    shares: np.ndarray


class LeastSquares:
    """Of the `targets`, one for each variant. `total` is the trait's sum of squares."""

    def __init__(self, members: Members, targets: np.ndarray, total: float) -> None:
        self.members, self.targets, self.null_deviance = members, targets, total + _SPARE
        self._bases, self._scores = members.bases, members.bases.matrix @ targets
        self._empty = [members.blocks[0].part((), self._scores)] * len(members.blocks)
        self._last = self._empty

    def fit(self, terms: Groups, near: Fit | None = None) -> Fit:
        """Blocks that are as they were in a fit `near` it, or in the last, are not fitted again."""
        members, parts = self.members, list(self._empty)
        members.admit(terms)
        near = near if near is not None and near.fitter is self else None
        if near is not None and (near.groups, near.version) == (terms, members.version):
            return near
        known, self._last = near.parts if near else self._last, parts
        for number, own in members.by_block(terms).items():
            if known[number].terms == tuple(own):
                parts[number] = known[number]
            else:
                parts[number] = members.blocks[number].part(tuple(own), self._scores)
        deviance = self.null_deviance - sum(part.gain for part in parts)
        return Fit(terms, deviance, parts, self, members.version)

    def slopes(self, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The members, block by block, and their slots' coefficients and gradient."""
        terms, coefs, gradients = list[int](), [], []
        for block, part in zip(self.members.blocks, fit.parts, strict=True):
            terms += block.members
            gradients.append(block.gradient(part, self._scores))
            coefs.append(np.zeros(len(block.gram)))
            coefs[-1][block.places(part.terms)] = part.coef
        return np.array(terms, int), np.concatenate(coefs), np.concatenate(gradients)

    def beside(self, fit: Fit, leaving: Sequence[int], terms: Sequence[int]) -> Beside:
        """For members of one block, without its `leaving` terms."""
        number = self.members.block_of[terms[0]]
        return self.members.blocks[number].beside(fit.parts[number], self._scores, leaving, terms)

    def deviances(self, terms: Groups) -> np.ndarray:
        """With none of the terms, with the first, with the first two, and so on."""
        self.members.admit(terms)
        gains = dict[int, float]()
        for number, own in self.members.by_block(terms).items():
            lower = np.linalg.cholesky(self.members.blocks[number].system(own))
            nested = np.linalg.solve(lower, self._scores[self._bases.slots(own)])
            gains |= zip(own, self._bases.sums(own, nested**2).tolist(), strict=True)
        return self.null_deviance - np.cumsum([0, *map(gains.__getitem__, terms)])

    def rivals(self, fit: Fit, active: Groups) -> Iterator[tuple[int, Rivals]]:
        """Each active term, with those that are linked to it. The other effects stay put."""
        bases, residuals, forms = self._bases, self.targets - fit.explained, self._bases.terms.forms
        for number, own in self.members.by_block(active).items():
            stretch, part = self.members.blocks[number].stretch, fit.parts[number]
            squares = part.squares(part.coef) + 1e-300
            for term in own:
                at = part.terms.index(term)
                held = np.flatnonzero(part.each[:, at])
                effect = self.members.linkage.times(
                    part.variants[held], part.each[held, at], stretch
                )
                others = bases.holding(
                    stretch.start + np.flatnonzero(effect**2 > _LINKED * squares[at])
                )
                others = others[(forms[others] == forms[term]) & (others != term)]
                if len(others):
                    variants, factors = bases.of(others)
                    shared = factors @ effect[variants - stretch.start]
                    freed = shared + factors @ residuals[variants]
                    links, shares = (
                        bases.sums(others, z**2) / squares[at] for z in (shared, freed)
                    )
                    yield term, Rivals(others, links, shares)
