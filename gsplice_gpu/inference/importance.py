"""What each selected group adds to the others, and its lead column."""

from __future__ import annotations

import numpy as np

from ..backend import HOST
from ..columns import loci
from ..data.terms import ALL
from ..designs.crosses import Pair
from ..families.fits.fit import Fit, Groups
from ..families.fits.leave_one_out import deviances_and_gradients
from ..families.fits.quadratic import drop_costs, outside
from ..families.fits.roots import inverse_root
from ..families.fits.within import beside, each_beside_the_rest
from ..search.state import Search


def left_out(search: Search, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each active group, the deviance without it, and its lead column. And the deviance without
    each term."""
    (deviances, leads), at = _by_term(search, fit), {term: k for k, term in enumerate(fit.groups)}
    without, strongest = [], []
    for terms in search.terms.by_group(fit.groups).values():
        own = [at[term] for term in terms]
        without.append(_together(fit, terms, deviances[own]))
        strongest.append(leads[own[deviances[own].argmax()]])
    return np.array(without), np.array(strongest, int), deviances


def _together(fit: Fit, terms: Groups, deviances: np.ndarray) -> float:
    """The deviance without all of `terms`, from those without each."""
    if len(terms) == 1:
        return deviances[0]
    if not (fit.exact or fit.large):
        return fit.exchanged(terms, ()).deviance
    joint = outside(fit, terms, ())[2]
    return fit.deviance + np.sum(deviances - fit.deviance) * joint / (
        drop_costs(fit, terms).sum() or 1
    )


def _by_least_squares(fit: Fit, active: list[int]) -> np.ndarray:
    """The deviance without each, from the model's own Gram matrix if it would fit in a block."""
    working, slots = fit.working, fit.working.slots(active)
    if fit.exact:
        return fit.deviance + drop_costs(fit, active)
    if fit.family.stacked or len(slots) > loci.BLOCK_COLUMNS:
        return np.array([deviance for deviance, _ in deviances_and_gradients(fit, active)])
    gram = next(working.rows.cross([Pair(slots, slots[:0])])).within
    root = inverse_root(HOST.plus_diagonal(gram, working.penalty[slots]))
    coef, ends = (
        fit.coef[slots] + root @ fit.gradient[slots] @ root,
        np.cumsum(working.widths_of(active))[:-1],
    )
    each = zip(np.split(root, ends, axis=1), np.split(coef, ends), strict=True)
    return fit.deviance + np.array(
        [beta @ np.linalg.solve(own.T @ own, beta) for own, beta in each]
    )


def _by_term(search: Search, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    working, terms, active = search.loss.working, search.terms, np.array(fit.groups, int)
    varied, whole = working.widths_of(fit.groups) > 0, terms.forms[active] == ALL
    listed, deviances = active[varied].tolist(), np.full(len(active), fit.deviance)
    wide = active[varied & whole].tolist()
    if fit.family.quadratic and listed:
        deviances[varied] = _by_least_squares(fit, listed)
        candidates = each_beside_the_rest(search.loss.fitter.renewed(fit), search.loss.scan, wide)
    elif fit.large:
        known = dict(zip(listed, deviances_and_gradients(fit, listed), strict=True))
        deviances[varied] = [deviance for deviance, _ in known.values()]
        alone = zip(wide, each_beside_the_rest(fit, search.loss.scan, wide), strict=True)
        candidates = [own._replace(gradient=known[group][1]) for group, own in alone]
    else:
        candidates = []
        for place, group in zip(np.flatnonzero(varied), listed, strict=True):
            smaller = fit.exchanged((group,), ())
            deviances[place] = smaller.deviance
            candidates += beside(smaller, search.loss.scan, (), [group]) if whole[place] else []
    places = terms.starts[active]
    places[varied & whole] += np.array([candidate.lead() for candidate in candidates], int)
    leads = terms.columns[places]
    leads[~whole] = loci.lead_columns(terms, search.loss.scan, active[~whole])
    return deviances, leads
