"""Each term's orthonormal basis, as combinations of standardised variants."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..backend import HOST, spans
from ..data.groups import Bucket
from ..data.terms import BURDEN, SPARSE, Terms
from .model import Linkage

#: A direction of a whole group counts if it has this many times the variance that is unseen.
_SEEN = 3.0
_ENTRIES = 1 << 21


class _Stack(NamedTuple):
    """`factors` (B, K, W) has a row for each of a term's slots, and then rows of zeros."""

    terms: np.ndarray
    variants: np.ndarray
    factors: np.ndarray


class Bases:
    """`variants` has the variant of each of the design's columns, or −1 for one that is not used.

    Attributes
    ----------
    ranks : each term's number of slots.
    excess : the factor by which its χ² runs high, as the panel's directions are only estimates.
    matrix : sparse, with a row for each slot and a column for each variant.
    """

    def __init__(self, linkage: Linkage, terms: Terms, variants: np.ndarray) -> None:
        self._linkage, self.terms, self.variants = linkage, terms, variants
        self.ranks, self._firsts = np.zeros((2, len(terms)), int)
        parts, owners = [], list[np.ndarray]()
        for own, held, factors in self._stacks():
            rows = (nonzero := factors != 0).any(axis=2)
            ranks = self.ranks[own] = rows.sum(axis=1)
            self._firsts[own] = sum(map(len, owners)) + np.cumsum(ranks) - ranks
            owners.append(np.repeat(own, ranks))
            columns = np.broadcast_to(held[:, None, :].astype(np.int32), factors.shape)[nonzero]
            ends = np.append(0, np.cumsum(nonzero.sum(axis=2)[rows]))
            shape = (len(ends) - 1, len(linkage.panel))
            parts.append(sparse.csr_array((factors[nonzero], columns, ends), shape))
        self.matrix, self._owners = sparse.vstack(parts, "csr"), np.concatenate(owners)
        # Near its threshold, Hotelling's T² is about this far above χ².
        self.excess = np.maximum(1 - (self.ranks - 1).clip(0) * linkage.decay.sampling, 0.25) ** -2

    def _stacks(self) -> Iterator[_Stack]:
        terms = self.terms
        for bucket in terms.groups.buckets():
            for span in spans(len(bucket.groups), _ENTRIES // bucket.columns.shape[1] ** 2):
                yield from self._of_groups(bucket[span])
        if SPARSE in terms.offered:
            own = self.variants[terms.groups.columns][:, None]
            yield _Stack(
                terms.singles(np.arange(len(terms.groups))), own, 1.0 * (own >= 0)[:, None]
            )

    def _of_groups(self, bucket: Bucket) -> Iterator[_Stack]:
        variants, linkage = self.variants[bucket.columns], self._linkage
        used, variants = bucket.valid & (variants >= 0), variants.clip(0)
        grams = linkage.within(variants) * (used[:, :, None] & used[:, None, :])

        def whitened(span: slice) -> np.ndarray:
            values, vectors = np.linalg.eigh(grams[span])
            values, vectors = values[:, ::-1], vectors.mT[:, ::-1]
            unseen = (vectors**2 @ (linkage.unseen[variants[span]] * used[span])[:, :, None])[
                :, :, 0
            ]
            seen = (values > _SEEN * unseen + 1e-9) | (values > 0.99)
            return vectors * (seen / np.sqrt(np.maximum(values, 1e-9)))[:, :, None]

        parts = HOST.stack_spans(len(grams), 8 * grams[0].size)
        factors = np.concatenate(HOST.map(whitened, parts, 8 * grams.size))
        yield _Stack(bucket.groups, variants, factors * used[:, None, :])
        if BURDEN in self.terms.offered:
            mix = (self.terms.weights[bucket.columns] * linkage.panel.spreads[variants] * used)[
                :, None
            ]
            lengths = np.sqrt(np.maximum(mix @ grams @ mix.mT, 1e-300))
            yield _Stack(self.terms.burdens(bucket.groups), variants, mix / lengths)

    def slots(self, terms: Sequence[int] | np.ndarray) -> np.ndarray:
        """Their rows of `matrix`, end to end."""
        ranks = self.ranks[listed := np.asarray(terms, int)]
        shifts = np.repeat(self._firsts[listed] - np.cumsum(ranks) + ranks, ranks)
        return shifts + np.arange(len(shifts))

    def of(self, terms: Sequence[int] | np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Their variants, rising, and their slots as combinations of those."""
        slots, ends = self.slots(terms), self.matrix.indptr
        counts = ends[slots + 1] - ends[slots]
        starts = np.append(0, np.cumsum(counts))
        entries = np.repeat(ends[slots] - starts[:-1], counts) + np.arange(starts[-1])
        variants, local = np.unique(self.matrix.indices[entries], return_inverse=True)
        given = self.matrix.data[entries], local, starts
        return variants.astype(int), sparse.csr_array(given, (len(slots), len(variants)))

    def gains(self, z: np.ndarray) -> np.ndarray:
        """Every term's χ², for these z-scores."""
        return np.bincount(self._owners, (self.matrix @ z) ** 2, len(self.ranks))

    def sums(self, terms: Sequence[int] | np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each term's sum of a value for each of its slots."""
        owners = np.repeat(np.arange(len(terms)), self.ranks[np.asarray(terms, int)])
        return np.bincount(owners, values, len(terms))

    def loadings(self, term: int) -> np.ndarray:
        """(size, rank): the correlation of each of a whole group's columns with its slots."""
        (variants, factor), own = self.of([term]), self.variants[self.terms.members(term)]
        factor = factor.toarray()
        rows = (factor.T / np.sum(factor**2, axis=1))[
            variants.searchsorted(own).clip(0, len(variants) - 1)
        ]
        return rows * np.isin(own, variants)[:, None]

    @cached_property
    def _holders(self) -> sparse.csr_array:
        terms, variants = self.terms, self.variants[self.terms.columns]
        owners = np.repeat(np.arange(len(terms)), terms.sizes)
        kept = (variants >= 0) & (self.ranks[owners] > 0)
        entries = np.ones(kept.sum(), bool), (variants[kept], owners[kept])
        return sparse.csr_array(entries, (self.matrix.shape[1], len(terms)))

    def holding(self, variants: np.ndarray) -> np.ndarray:
        """The terms that have any of them."""
        return np.unique(self._holders[variants].indices).astype(int)
