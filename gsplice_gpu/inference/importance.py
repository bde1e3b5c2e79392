"""What each selected group adds to the others, and its lead column."""

from __future__ import annotations

import numpy as np

from ..families.fits.fit import Fit
from ..families.fits.leave_one_out import deviances_and_gradients
from ..families.fits.quadratic import drop_costs
from ..search.state import Search
from .leads import beside, each_beside_the_rest


def left_out(search: Search, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """For each active group, the deviance without it, and its lead column."""
    working, active = search.working, np.array(fit.groups, int)
    varied = working.widths_of(fit.groups) > 0
    listed, deviances = active[varied].tolist(), np.full(len(active), fit.deviance)
    if fit.family.quadratic and listed:
        deviances[varied] = (
            fit.deviance + drop_costs(fit, listed)
            if fit.exact
            else [deviance for deviance, _ in deviances_and_gradients(fit, listed)]
        )
        candidates = each_beside_the_rest(search.fitter.renewed(fit), search.scan, listed)
    elif fit.large:
        known, alone = (
            deviances_and_gradients(fit, listed),
            each_beside_the_rest(fit, search.scan, listed),
        )
        deviances[varied] = [deviance for deviance, _ in known]
        candidates = [own._replace(gradient=d) for own, (_, d) in zip(alone, known, strict=True)]
    else:
        candidates = []
        for place, group in zip(np.flatnonzero(varied), listed, strict=True):
            smaller = fit.exchanged((group,), ())
            deviances[place] = smaller.deviance
            candidates += beside(smaller, search.scan, (), [group])
    leads = working.index.starts[active]
    leads[varied] += np.array([candidate.lead() for candidate in candidates], int)
    return deviances, working.index.columns[leads]
