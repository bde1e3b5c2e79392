"""The terms whose Gram matrices are at hand, in blocks of the genome."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ...linkage.bases import Bases
from ...linkage.blocks import Block, block_ends
from ...linkage.statistics import Study


class Members:
    """No group lies in two blocks.

    Attributes
    ----------
    terms : all members.
    version : rises when they come or go.
    cut : whether some chromosome has several blocks.
    """

    def __init__(self, study: Study, bases: Bases) -> None:
        self.bases, self.linkage = bases, study.linkage
        self.terms, self.version = set[int](), 0
        firsts, lasts = _extents(bases)
        opened, closed = (
            np.bincount(own + 1, minlength=len(study.z) + 1) for own in (firsts, lasts)
        )
        ends = block_ends(self.linkage, study.z, np.cumsum(opened - closed) > 0)
        self.blocks = [Block(self.linkage, bases, slice(*own)) for own in pairwise(ends.tolist())]
        self.cut = not np.isin(ends, self.linkage.panel.starts).all()
        self.block_of = (ends.searchsorted(firsts, "right") - 1)[bases.terms.labels]

    def by_block(self, terms: Sequence[int]) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for term, number in zip(terms, self.block_of[list(terms)].tolist(), strict=True):
            found.setdefault(number, []).append(term)
        return found

    def neighbours(self, number: int) -> list[int]:
        """The other blocks of that one's chromosome."""
        chromosomes = self.linkage.panel.chromosomes[[own.stretch.start for own in self.blocks]]
        return np.setdiff1d(np.flatnonzero(chromosomes == chromosomes[number]), number).tolist()

    def admit(self, terms: Sequence[int], limit: float = np.inf) -> bool:
        """As `Loss.admit`."""
        new = [term for term in dict.fromkeys(terms) if term not in self.terms]
        for number, own in self.by_block(new).items():
            sizes = self.bases.terms.sizes[own]
            own = own[: np.sum(np.cumsum(sizes) - sizes < limit)]
            self.blocks[number].admit(own)
            self.terms.update(own)
        self.version += bool(new)
        return bool(new)

    def keep(self, terms: Sequence[int]) -> None:
        kept = self.by_block(terms)
        for number, block in enumerate(self.blocks):
            block.keep(kept.get(number, []))
        self.terms.intersection_update(terms)
        self.version += 1


def _extents(bases: Bases) -> tuple[np.ndarray, np.ndarray]:
    """Each group's first and last variant; 0 for one that has none."""
    groups = bases.terms.groups
    variants, starts = bases.variants[groups.columns], groups.starts[:-1]
    lasts = np.maximum.reduceat(variants, starts).clip(0)
    firsts = np.minimum.reduceat(np.where(variants < 0, len(bases.variants), variants), starts)
    return np.minimum(firsts, lasts), lasts
