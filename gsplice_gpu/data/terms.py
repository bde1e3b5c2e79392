"""Terms: the forms in which a group can enter a model, each with columns of its own.

The search chooses among terms as it would among groups. Term j is all the columns of group j. Where
other forms are offered, term J + j is that group's burden, and the rest are single columns, in the
order of the groups' index.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .groups import Bucket, GroupIndex

ALL, BURDEN, SPARSE = range(3)
FORMS = ("all", "burden", "sparse")
Forms = tuple[int, ...]
#: A burden counts the minor alleles that are rarer than this, as regenie's widest usual mask does.
RARE = 0.01


def burden_weights(means: np.ndarray) -> np.ndarray:
    """From mean allele counts: Beta(1, 25) in the minor allele's frequency, over its largest.

    A weight is negative where the counted allele is the common one, and 0 unless the other is rare.
    """
    minor = np.minimum(means, 2 - means) / 2
    rare = (minor > 1e-12) & (minor < RARE)
    return np.where(rare, np.sign(1 - means) * (1 - minor * rare) ** 24, 0.0)


@dataclass(frozen=True)
class Terms(GroupIndex):
    """`labels` has each term's group. `weights` (p,) are those of the burdens.

    A group's forms have equal parts of the error rate, but for the factor `discount` on its whole.
    `sequence` (p,) numbers the columns along the genome, if they are variants.
    """

    groups: GroupIndex
    offered: Forms
    weights: np.ndarray
    discount: float = 1.0
    sequence: np.ndarray | None = None

    @staticmethod
    def of(index: GroupIndex, offered: Forms = (ALL,), means: np.ndarray | None = None) -> Terms:
        """Without the columns' `means`, no variant is known to be rare."""
        every, columns = np.arange(len(index)), index.columns
        if offered == (ALL,):
            return Terms(every, index.starts, columns, index, offered, np.zeros(0))
        known = means is not None and BURDEN in offered
        weights = burden_weights(np.asarray(means)) if known else np.zeros(columns.max() + 1)
        counted, firsts = weights[columns] != 0, index.starts[:-1]
        counted[firsts] |= ~np.logical_or.reduceat(counted, firsts)  # no term is empty
        sizes = [index.sizes, np.add.reduceat(counted.astype(int), firsts), np.ones_like(columns)]
        return Terms(
            np.concatenate([every, every, np.repeat(every, index.sizes)]),
            np.append(0, np.cumsum(np.concatenate(sizes))),
            np.concatenate([columns, columns[counted], columns]),
            *(index, offered, weights),
        )

    @property
    def plain(self) -> bool:
        """Whether the terms are just the groups."""
        return self.offered == (ALL,)

    @property
    def stride(self) -> int:
        return 1 if self.plain else len(FORMS)

    @cached_property
    def forms(self) -> np.ndarray:
        return np.minimum(np.arange(len(self)) // len(self.groups), SPARSE)

    @cached_property
    def positions(self) -> np.ndarray:
        """Those of their groups, so that a group's terms stay in one block."""
        firsts = self.groups.positions[self.labels]
        return firsts if self.sequence is None else self.sequence[firsts]

    def kinds(self, ranks: np.ndarray) -> np.ndarray:
        """Terms of one *kind* have the same penalty: it is their rank times `stride`, plus their
        form."""
        return ranks * self.stride + self.forms * (ranks > 0)

    def burdens(self, groups: np.ndarray) -> np.ndarray:
        return len(self.groups) + groups

    def singles(self, groups: np.ndarray) -> np.ndarray:
        return 2 * len(self.groups) + self.groups.places(groups)

    def of_groups(self, groups: np.ndarray) -> np.ndarray:
        """All their terms, in the order that those have for an index of these groups alone."""
        if self.plain:
            return groups
        return np.concatenate([groups, self.burdens(groups), self.singles(groups)])

    def by_group(self, terms: Iterable[int]) -> dict[int, tuple[int, ...]]:
        """Some terms under their groups, which are in the order of their first terms."""
        found: dict[int, tuple[int, ...]] = {}
        for term, group in zip(terms := list(terms), self.labels[terms].tolist(), strict=True):
            found[group] = (*found.get(group, ()), term)
        return found

    def groups_of(self, terms: Sequence[int]) -> list[int]:
        return list(terms if self.plain else dict.fromkeys(self.labels[list(terms)].tolist()))

    def count(self, terms: Sequence[int]) -> int:
        """How many groups they are of."""
        return len(terms) if self.plain else len(self.groups_of(terms))

    def clash(self, terms: np.ndarray) -> bool:
        """Whether some group has two forms among them."""
        pairs = np.sort(self.labels[terms] * len(FORMS) + self.forms[terms])
        return bool(np.any((np.diff(pairs) > 0) & (np.diff(pairs // len(FORMS)) == 0)))

    def beside(self, active: Sequence[int], others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of `others`: whether its group has no `active` term; and whether it has some,
        of the same form."""
        taken, listed = np.full(len(self.groups), -1, np.int8), np.array(active, int)
        taken[self.labels[listed]] = self.forms[listed]
        taken = taken[self.labels[others]]
        return taken < 0, taken == self.forms[others]

    def usable(self, ranks: np.ndarray) -> np.ndarray:
        """`ranks`, with 0 for the forms not offered, and for a whole that one column spans."""
        redundant = (self.forms == ALL) & (ranks == 1) & (SPARSE in self.offered)
        return ranks * (np.isin(self.forms, self.offered) & ~redundant)

    @property
    def _odds(self) -> np.ndarray:
        return np.where(np.arange(len(FORMS)) == ALL, self.discount, 1.0)

    def _counts(self, ranks: np.ndarray) -> np.ndarray:
        """(J, forms): the terms with a positive rank."""
        pairs = (self.labels * len(FORMS) + self.forms)[ranks > 0]
        return np.bincount(pairs, minlength=len(self.groups) * len(FORMS)).reshape(-1, len(FORMS))

    def shares(self, ranks: np.ndarray) -> np.ndarray:
        """By form, one term's share of the error rate, among those with a positive rank."""
        if self.plain:
            return np.array([1 / max(int(np.count_nonzero(ranks)), 1)])
        counts = self._counts(ranks)
        totals = self._odds * np.count_nonzero(counts, axis=0)
        return totals / (totals.sum() or 1) / np.maximum(counts.sum(axis=0), 1)

    def shares_within(self, ranks: np.ndarray) -> np.ndarray:
        """Each term's share of its own group's test."""
        counts = self._counts(ranks)
        table = self._odds / np.maximum(counts * ((counts > 0) @ self._odds)[:, None], self._odds)
        return table[self.labels, self.forms] * (ranks > 0)

    def buckets(self, groups: np.ndarray | None = None) -> Iterator[Bucket]:
        terms = np.arange(len(self)) if groups is None else groups
        summed = self.forms[terms] == BURDEN
        yield from super().buckets(terms[~summed])
        for bucket in super().buckets(terms[summed]) if summed.any() else ():
            yield replace(bucket, mix=self.weights[bucket.columns] * bucket.valid)

    def spanning(self, terms: Sequence[int]) -> tuple[np.ndarray, np.ndarray | None]:
        """The columns that they use; and unless each counts alone, the sums of those that do."""
        listed = np.array(terms, int)
        columns, summed = self.subset(listed)[0], self.forms[listed] == BURDEN
        if not summed.any():
            return columns, None
        alone = self.subset(listed[~summed])[0][:, None] == columns
        sums = [np.isin(columns, self.members(t)) * self.weights[columns] for t in listed[summed]]
        return columns, np.vstack([alone, *sums])
