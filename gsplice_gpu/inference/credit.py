"""Which of several overlapping groups is named for the variants that they share."""

from __future__ import annotations

from collections import Counter

import numpy as np
from scipy import special

from ..data.terms import SPARSE, Terms
from ..families.fits.fit import Groups
from ..search.state import Search
from .marginal import first_scores


def moves(search: Search, model: Groups) -> dict[int, int]:
    """`credited`, for a loss of samples."""
    if search.terms.plain:
        return {}
    scan = search.loss.scan
    return credited(search.terms, model, first_scores(search.loss.trait.family, scan), scan.ranks)


def credited(terms: Terms, model: Groups, scores: np.ndarray, dof: np.ndarray) -> dict[int, int]:
    """Single terms of the `model`, each with that column's term in the group that suits it best.

    The search takes whichever is listed first. Of the groups that hold all the chosen variants, the
    credit belongs to the one with most evidence as a whole, and then to the smallest.
    """
    index = terms.groups
    if terms.plain or (holders := np.bincount(index.columns)).max() == 1:
        return {}
    count, owners = len(index), terms.labels[2 * len(index) :]
    scores, dof = scores[:count], dof[:count]
    p_values = np.where(dof > 0, special.chdtrc(np.maximum(dof, 1), scores), 1.0)
    active, moved = terms.by_group(model), dict[int, int]()
    taken = set(active)
    for group, own in active.items():
        columns = terms.subset(np.array(own))[0]
        if terms.forms[own[0]] != SPARSE or holders[columns].min() == 1:
            continue
        held = Counter(owners[np.isin(index.columns, columns)].tolist())
        rivals = [g for g in held if held[g] == len(columns) and (g == group or g not in taken)]
        best = min(rivals, key=lambda g: (p_values[g], index.sizes[g], str(index.labels[g])))
        taken.add(best)
        twins = {terms.members(t)[0]: t for t in terms.singles(np.array([best])).tolist()}
        moved |= {term: twins[terms.members(term)[0]] for term in own}
    return moved


def credited_groups(search: Search, model: Groups) -> Groups:
    moved = moves(search, model)
    return tuple(search.terms.groups_of([moved.get(term, term) for term in model]))
