"""What each selected group adds to the others, and its lead column."""

from __future__ import annotations

import numpy as np

from ..columns.loci import lead_columns
from ..data.terms import ALL
from ..families.fits.fit import Fit, Groups
from ..families.fits.leave_one_out import deviances_and_gradients
from ..families.fits.quadratic import drop_costs, outside
from ..families.fits.within import beside, each_beside_the_rest
from ..search.state import Search


def left_out(search: Search, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each active group, the deviance without it, and its lead column."""
    (deviances, leads), at = _by_term(search, fit), {term: k for k, term in enumerate(fit.groups)}
    without, strongest = [], []
    for terms in search.terms.by_group(fit.groups).values():
        own = [at[term] for term in terms]
        without.append(_together(fit, terms, deviances[own]))
        strongest.append(leads[own[deviances[own].argmax()]])
    return np.array(without), np.array(strongest, int)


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


def _by_term(search: Search, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    working, terms, active = search.loss.working, search.terms, np.array(fit.groups, int)
    varied, whole = working.widths_of(fit.groups) > 0, terms.forms[active] == ALL
    listed, deviances = active[varied].tolist(), np.full(len(active), fit.deviance)
    wide = active[varied & whole].tolist()
    if fit.family.quadratic and listed:
        deviances[varied] = (
            fit.deviance + drop_costs(fit, listed)
            if fit.exact
            else [deviance for deviance, _ in deviances_and_gradients(fit, listed)]
        )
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
    leads[~whole] = lead_columns(terms, search.loss.scan, active[~whole])
    return deviances, leads
