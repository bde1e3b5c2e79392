"""A model's Hessian, factored block by block. Between blocks it is taken as 0."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...backend import Array, Backend
from ...columns.working_set import WorkingSet
from .roots import Root, inverse_root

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
    hessian: Callable[[np.ndarray, np.ndarray], Array],
    known: Iterable[Part] = (),
) -> dict[int, Part]:
    """A part for every block, by its number. Some may be `known` from a model near this."""
    kept = {part.groups: part for part in known if part.groups}

    def part(own: Groups, base: bool) -> Part:
        slots, backend = working.slots(own, base=base), working.backend
        if own in kept and len(kept[own].slots) == len(slots):
            return kept[own]
        return Part(own, slots, Root(backend, inverse_root(backend, hessian(slots, slots))))

    if not working.divided:
        return {0: part(groups, True)}
    active = working.by_block(groups)
    parts = {number: part(active.get(number, ()), False) for number in range(len(working.blocks))}
    return {BASE: part((), True)} | parts


def solved(backend: Backend, parts: Iterable[Part], vectors: np.ndarray) -> np.ndarray:
    """The inverse Hessians of `parts` times a value per slot, or rows of such; 0 elsewhere."""
    matrix, used = np.atleast_2d(vectors), [part for part in parts if len(part.slots)]
    result = np.zeros_like(matrix)
    if used:
        each = [
            root.after(root.times(backend.upload(matrix[:, slots].T.copy())).T)
            for _, slots, root in used
        ]
        slots = np.concatenate([part.slots for part in used])
        result[:, slots] = backend.download(backend.joined(each, axis=1))
    return result.reshape(vectors.shape)
