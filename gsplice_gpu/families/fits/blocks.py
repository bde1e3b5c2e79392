"""A model's Hessian, factored block by block. Between blocks it is taken as 0."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...columns.working_set import WorkingSet
from .roots import Root, inverse_roots

Groups = tuple[int, ...]
#: The block of the intercept and covariates, where the working set is divided.
BASE = -1


class Part(NamedTuple):
    """A model's groups in one block, their slots, and the root of their inverse Hessian."""

    groups: Groups
    slots: np.ndarray
    root: Root


def factored(
    working: WorkingSet,
    groups: Groups,
    hessians: Callable[[Sequence[np.ndarray]], list[np.ndarray]],
    known: Iterable[Part] = (),
) -> dict[int, Part]:
    """A part for every block, by its number. Some may be `known` from a model near this.

    `hessians` gives the matrix within each of several lists of slots.
    """
    kept, backend = {part.groups: part for part in known if part.groups}, working.backend
    each = {0: groups}
    if working.divided:
        active = working.by_block(groups)
        each = {number: active.get(number, ()) for number in range(BASE, len(working.blocks))}
    slots = {at: working.slots(own, base=at == min(each)) for at, own in each.items()}
    parts = {at: kept.get(own) for at, own in each.items()}
    fresh = [at for at, part in parts.items() if not part or len(part.slots) != len(slots[at])]
    matrices = hessians([slots[at] for at in fresh])
    entries = [matrix.size for matrix in matrices]
    batches = [matrices[span] for span in backend.batches(entries)]
    roots = chain.from_iterable(backend.map(partial(inverse_roots, backend), batches, sum(entries)))
    made = {
        at: Part(each[at], slots[at], Root(root)) for at, root in zip(fresh, roots, strict=True)
    }
    return {at: made.get(at) or kept[own] for at, own in each.items()}


def solved(parts: Iterable[Part], vectors: np.ndarray) -> np.ndarray:
    """The inverse Hessians of `parts` times a value per slot, or rows of such; 0 elsewhere."""
    matrix = np.atleast_2d(vectors)
    result = np.zeros_like(matrix)
    for _, slots, root in parts:
        if len(slots):
            result[:, slots] = root.after(root.times(matrix[:, slots].T.copy()).T)
    return result.reshape(vectors.shape)
