"""The group index: which columns belong to which group."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .wording import for_user

#: A group's Gram matrix is dense: 200 MB at this width, and factored in cubic time.
MAX_GROUP_SIZE = 5000
_EXACT_BUCKETS = 12
_WIDTHS_PER_OCTAVE = 4


@dataclass(frozen=True)
class Bucket:
    """Groups laid side by side at one width K, so that they can be treated as a batch.

    Attributes
    ----------
    groups : (B,) group numbers.
    columns : (B, K) column numbers. A narrower group is padded with its last column.
    valid : (B, K) False on the padding.
    mix : (B, K), if each group counts only as this weighted sum of its columns.
    """

    groups: np.ndarray
    columns: np.ndarray
    valid: np.ndarray
    mix: np.ndarray | None = None

    def __getitem__(self, which: Any) -> Bucket:
        mix = None if self.mix is None else self.mix[which]
        return Bucket(self.groups[which], self.columns[which], self.valid[which], mix)


@dataclass(frozen=True)
class GroupIndex:
    """Group j has the label ``labels[j]`` and the columns ``columns[starts[j]:starts[j + 1]]``."""

    labels: np.ndarray
    starts: np.ndarray
    columns: np.ndarray

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def factor_bytes(self) -> float:
        """The memory that a square float64 matrix for each group takes."""
        return 8 * float(np.square(self.sizes, dtype=float).sum())

    @cached_property
    def positions(self) -> np.ndarray:
        """Where each group begins among the columns of X."""
        return self.columns[self.starts[:-1]]

    def places(self, groups: np.ndarray) -> np.ndarray:
        """Where the members of `groups` are in `columns`, end to end."""
        sizes = self.sizes[groups]
        shift = np.repeat(self.starts[groups] - np.cumsum(sizes) + sizes, sizes)
        return np.arange(len(shift)) + shift

    def members(self, group: int) -> np.ndarray:
        return self.columns[self.starts[group] : self.starts[group + 1]]

    def name(self, groups: Iterable[int], limit: int = 5) -> str:
        """The labels of some groups, for a message."""
        labels = self.labels[list(groups)].tolist()
        more = f" and {len(labels) - limit} more" if len(labels) > limit else ""
        return ", ".join(map(repr, labels[:limit])) + more

    def numbers(self, labels: Any, argument: str) -> tuple[int, ...]:
        """The group numbers of one label or several, without repeats."""
        if labels is None:
            return ()
        known = {label: number for number, label in enumerate(self.labels.tolist())}
        single = isinstance(labels, str) or not isinstance(labels, Iterable)
        wanted = [labels] if single else list(labels)
        for label in wanted:
            if label not in known:
                raise ValueError(
                    f"{argument} names {label!r}, which is not a group. "
                    f"Use {for_user('labels from `groups`', 'their names')}, such as "
                    f"{self.name(range(len(self)))}."
                )
        return tuple(dict.fromkeys(known[label] for label in wanted))

    def subset(self, groups: np.ndarray) -> tuple[np.ndarray, GroupIndex]:
        """The columns that `groups` use, sorted, and those groups as an index into them."""
        starts = np.append(0, np.cumsum(self.sizes[groups]))
        columns, local = np.unique(self.columns[self.places(groups)], return_inverse=True)
        return columns, GroupIndex(self.labels[groups], starts, local)

    def widened(self, widths: np.ndarray) -> GroupIndex:
        """The same groups, once each column has become a run of `widths[column]` columns."""
        own, firsts = widths[self.columns], (np.cumsum(widths) - widths)[self.columns]
        ends = np.append(0, np.cumsum(own))
        columns = np.arange(ends[-1]) + np.repeat(firsts - ends[:-1], own)
        return GroupIndex(self.labels, ends[self.starts], columns)

    def buckets(self, groups: np.ndarray | None = None) -> Iterator[Bucket]:
        """Sort groups into batches. Many sizes are rounded up, so that the batches stay few."""
        groups = np.arange(len(self)) if groups is None else groups
        sizes = widths = self.sizes[groups]
        if len(pd.unique(sizes)) > _EXACT_BUCKETS:
            rungs = np.ceil(np.log2(sizes) * _WIDTHS_PER_OCTAVE) / _WIDTHS_PER_OCTAVE
            widths = np.maximum(np.exp2(rungs).astype(int), sizes)
        for width in np.sort(pd.unique(widths)):
            batch = groups[widths == width]
            size = self.sizes[batch, None]
            slots = np.arange(size.max())
            padded = slots if size.min() == len(slots) else np.minimum(slots, size - 1)
            places = self.starts[batch, None] + padded
            yield Bucket(batch, self.columns[places], slots < size)


def index_groups(groups: Any, n_columns: int, names: Sequence[Any] | None = None) -> GroupIndex:
    """Read the `groups` argument, in any of its forms, for a design of `n_columns` columns."""
    if isinstance(groups, GroupIndex):
        index = groups
    elif groups is None:
        labels = np.arange(n_columns) if names is None else np.asarray(names)
        if names is not None and not pd.Index(labels).is_unique:
            labels = np.arange(n_columns)
        index = GroupIndex(labels, np.arange(n_columns + 1), np.arange(n_columns))
    elif isinstance(groups, Integral) and not isinstance(groups, bool):
        index = _from_block_size(int(groups), n_columns)
    elif isinstance(groups, Mapping):
        index = _from_mapping(groups, n_columns, names)
    else:
        if isinstance(groups, pd.Series) and names is not None and _same_set(groups.index, names):
            groups = groups.loc[names]
        index = _from_labels(groups, n_columns)
    largest = int(index.sizes.argmax())
    if index.sizes[largest] > MAX_GROUP_SIZE:
        raise ValueError(
            f"The group {index.name([largest])} has {index.sizes[largest]:,} columns and the limit "
            f"is {MAX_GROUP_SIZE:,}. Split it, or thin its columns."
        )
    return index


def _same_set(index: pd.Index, names: Sequence[Any]) -> bool:
    return index.is_unique and len(index) == len(names) and set(index) == set(names)


def _from_block_size(size: int, n_columns: int) -> GroupIndex:
    if size < 1:
        raise ValueError(f"groups={size} is not a block size; it must be at least 1.")
    starts = np.append(np.arange(0, n_columns, size), n_columns)
    return GroupIndex(np.arange(len(starts) - 1), starts, np.arange(n_columns))


def _from_labels(labels: Any, n_columns: int) -> GroupIndex:
    if isinstance(labels, str) or not hasattr(labels, "__len__"):
        raise ValueError(
            "groups must be None, a block size, one label per column, or a mapping from label to "
            f"columns; got {labels!r}."
        )
    if getattr(labels, "ndim", 1) != 1 or len(labels) != n_columns:
        raise ValueError(
            f"groups has {len(labels)} entries but X has {n_columns} columns. Give one label per "
            "column, or a mapping from label to columns."
        )
    if not isinstance(labels, np.ndarray):
        labels = labels.to_pylist() if hasattr(labels, "to_pylist") else labels
        labels = _label_array(labels.tolist() if hasattr(labels, "tolist") else list(labels))
    try:
        codes, distinct = pd.factorize(labels)
    except TypeError as error:
        raise ValueError(
            "groups holds lists where labels belong. To list each group's columns, pass a "
            "mapping: dict(enumerate(lists))."
        ) from error
    if (codes < 0).any():
        raise ValueError(
            f"groups has no label for column {int(np.argmax(codes < 0))}. Label every column, or "
            "pass a mapping to leave some out."
        )
    starts = np.append(0, np.cumsum(np.bincount(codes)))
    return GroupIndex(np.asarray(distinct), starts, np.argsort(codes, kind="stable"))


def _from_mapping(
    groups: Mapping[Any, Any], n_columns: int, names: Sequence[Any] | None
) -> GroupIndex:
    if not groups:
        raise ValueError("groups is an empty mapping; give at least one group.")
    by_name = _Names(names)
    members = [_members(label, listed, n_columns, by_name) for label, listed in groups.items()]
    starts = np.append(0, np.cumsum([len(columns) for columns in members]))
    return GroupIndex(_label_array(list(groups)), starts, np.concatenate(members))


@dataclass
class _Names:
    names: Sequence[Any] | None

    @cached_property
    def positions(self) -> dict[Any, list[int]]:
        positions: dict[Any, list[int]] = {}
        for position, name in enumerate(() if self.names is None else self.names):
            positions.setdefault(name, []).append(position)
        return positions

    def position(self, name: Any, label: Any) -> int:
        found = self.positions.get(name, [])
        if len(found) != 1:
            how_many = f"{len(found)} columns" if found else "no column"
            raise ValueError(
                f"groups[{label!r}] lists {name!r}, but X has {how_many} of that name. Check the "
                "name, or give column indices."
            )
        return found[0]


def _members(label: Any, listed: Any, n_columns: int, by_name: _Names) -> np.ndarray:
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        listed = [listed]
    if isinstance(listed, set | frozenset):
        listed = sorted(listed, key=str)
    columns = np.asarray(listed)
    if columns.size == 0:
        raise ValueError(f"groups[{label!r}] is empty; remove it or give it columns.")
    if columns.dtype.kind not in "iu":
        columns = np.array(
            [c if type(c) is int else by_name.position(c, label) for c in listed], dtype=int
        )
    if columns.min() < 0 or columns.max() >= n_columns:
        outside = columns[(columns < 0) | (columns >= n_columns)][0]
        raise ValueError(
            f"groups[{label!r}] lists column {outside}; indices must lie in 0 to {n_columns - 1}."
        )
    columns = columns.astype(np.int64).ravel()
    return columns if (columns[1:] > columns[:-1]).all() else pd.unique(columns)


def _label_array(labels: list[Any]) -> np.ndarray:
    """An array that gives the labels back unchanged: no tuple unpacked, no 1 turned into "1"."""
    if all(isinstance(label, Integral) for label in labels):
        return np.array(labels)
    return np.fromiter(labels, dtype=object, count=len(labels))
