"""Products between sets of long rows, for several blocks of a working set at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..backend import Array, Backend

#: From the numbers of some rows, to a function that gives them for a slice of samples.
Reader = Callable[[np.ndarray], Callable[[slice], Array]]


class Pair(NamedTuple):
    """The numbers of the rows that are `new` to a block, and of those that it has."""

    new: np.ndarray
    known: np.ndarray


class Cross(NamedTuple):
    """The products of a pair's new rows with the known ones, and with themselves; on the host."""

    across: np.ndarray
    within: np.ndarray


def in_batches(backend: Backend, pairs: Sequence[Pair]) -> list[Sequence[Pair]]:
    sizes = [(len(new) + len(known)) ** 2 for new, known in pairs]
    return [pairs[span] for span in backend.batches(sizes)]


def crosses(backend: Backend, reader: Reader, pairs: Sequence[Pair], roots: Array) -> list[Cross]:
    """Under weights with these square `roots`, as one padded stack. `reader` gives new arrays."""
    news, knowns = zip(*pairs, strict=True)
    read_new, read_known = (_stacked(backend, reader, own) for own in (news, knowns))

    def work(samples: slice) -> tuple[Array, Array]:
        block = read_new(samples)
        block *= roots[samples]
        return (block * roots[samples]) @ read_known(samples).mT, block @ block.mT

    height = len(pairs) * (max(map(len, news)) + max(map(len, knowns)))
    across, within = backend.download_all(*backend.sum_over_samples(work, roots.shape[0], height))
    if len(pairs) == 1:
        return [Cross(across, within)]
    return [
        Cross(across[at, : len(new), : len(known)], within[at, : len(new), : len(new)])
        for at, (new, known) in enumerate(pairs)
    ]


def each_cross(
    backend: Backend, reader: Reader, pairs: Sequence[Pair], roots: Array
) -> Iterator[Cross]:
    """The same for any number of pairs."""
    for batch in in_batches(backend, pairs):
        yield from crosses(backend, reader, batch, roots)


def _stacked(
    backend: Backend, reader: Reader, lists: Sequence[np.ndarray]
) -> Callable[[slice], Array]:
    """A reader of (lists, longest, samples), or of a single list's rows. Padding repeats a row."""
    read, lengths = reader(np.concatenate(lists)), np.array(list(map(len, lists)))
    if len(lists) == 1:
        return read
    steps, xp = np.arange(lengths.max()), backend.xp
    padded = ((np.cumsum(lengths) - lengths)[:, None] + steps) * (steps < lengths[:, None])
    places = backend.upload(padded.ravel())

    def stack(samples: slice) -> Array:
        rows = xp.take(read(samples), places, axis=0)
        return xp.reshape(rows, (*padded.shape, rows.shape[1]))

    return stack
