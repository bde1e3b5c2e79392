"""Compare the forms that each active group could take, beside the other groups.

A sweep moves one term at a time, so it cannot turn several columns into a whole group, or back. All
forms lie within the whole group's basis, which gives each one's gain without admitting it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..columns.scan import all_gains
from ..data.terms import ALL, BURDEN
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import promised_deviance
from ..families.fits.roots import JITTER
from ..families.fits.within import Candidate, beside, scales_of
from .moves import Move
from .state import Search

_NEARLY = 0.8  # ‖d_j‖² errs low where a group overlaps the model


def changes_of_form(search: Search, fit: Fit) -> tuple[Fit, list[Move], list[Move]]:
    """The fit on a working set that has their terms; the changes that promise to lower the
    criterion; and those that simplify a whole group although they do not."""
    forms, working = search.terms.forms, search.working
    active = search.terms.by_group(search.splicer.chosen(fit))
    working.admit(doubted := _doubted(search, fit, active))
    fit, helpful, simpler = search.fitter.renewed(fit), list[Move](), list[Move]()
    for own in map(active.__getitem__, doubted):
        best, value = _best_form(search, fit, own)
        if forms[best[0]] == forms[own[0]]:
            continue
        if value < search.splicer.value(fit):
            helpful.append(Move(own, best))
        elif forms[own[0]] == ALL:
            simpler.append(Move(own, best))
    working.admit([term for move in helpful + simpler for term in move.entering])
    return search.fitter.renewed(fit), helpful, simpler


def _best_form(search: Search, fit: Fit, own: Groups) -> tuple[Groups, float]:
    """By the criterion. But a whole's penalty is little more than that of two single columns, so
    by Akaike's rule it must also predict better than a form of half its size that pays."""
    objective, ranks = search.splicer.objective, search.judge.dimensions.ranks
    without, (group,) = promised_deviance(fit, own, ()), search.terms.groups_of(own)
    deviances = {
        terms: max(without - gain, fit.family.floor)
        for terms, gain in _forms(search, fit, group, own)
    }
    values = {t: objective.value(deviances[t], fit.groups_after(own, t)) for t in deviances}
    whole, *others = values
    if not others:
        return whole, values[whole]
    rival = min(others, key=values.__getitem__)
    likelihood = objective.neg2_log_likelihood
    excess = likelihood(deviances[rival]) - likelihood(deviances[whole])
    pays = values[rival] < objective.value(without, fit.groups_after(own, ()))
    enough = pays and 2 * len(rival) <= ranks[group] and excess < 2 * (ranks[group] - len(rival))
    best = rival if enough or values[rival] < values[whole] else whole
    return best, values[best]


def _doubted(search: Search, fit: Fit, active: dict[int, Groups]) -> list[int]:
    """Those that can be whole, less the ones that a pass shows are not worth admitting as such."""
    terms, kinds = search.terms, search.judge.dimensions.kinds
    groups = [group for group in active if kinds[group] and fit.deviance > fit.family.floor]
    dear = [g for g in groups if g not in search.working and not kinds[terms.burdens(np.array(g))]]
    if not dear:
        return groups
    gains = all_gains(search.scan, fit.family.derivatives(fit.predictor()[None, :])[0])[0]
    table = search.splicer.objective.thresholds(fit.deviance, ()) * fit.curvature
    extra = {g: table[kinds[g]] - table[kinds[list(active[g])]].sum() for g in dear}
    return [
        group for group in groups if group not in extra or gains[group] > _NEARLY * extra[group]
    ]


def _forms(search: Search, fit: Fit, group: int, own: Groups) -> Iterator[tuple[Groups, float]]:
    """The terms of each form, and what they gain in the place of the group's `own`."""
    terms, kinds = search.terms, search.judge.dimensions.kinds
    (whole,), columns = beside(fit, search.scan, own, [group]), terms.members(group)
    gradient, schur = whole.gradient, whole.schur + JITTER * np.eye(len(whole.schur))
    yield (group,), gradient @ np.linalg.solve(schur, gradient)
    if BURDEN in terms.offered and kinds[burden := int(terms.burdens(np.array(group)))]:
        standardised = terms.weights[columns] * scales_of(fit.working, search.scan, columns)
        along = standardised @ whole.loadings
        yield (burden,), (along @ gradient) ** 2 / (along @ schur @ along)
    singles = terms.singles(np.array([group]))
    usable = kinds[singles] > 0
    entry = search.splicer.objective.thresholds(fit.deviance, ())[kinds[singles].max()]
    chosen = _forward(whole._replace(loadings=whole.loadings[usable]), entry)
    listed, gains = singles[usable][list(chosen)].tolist(), np.cumsum([*chosen.values()])
    for count in range(max(len(listed) - 1, 1), len(listed) + 1):  # the last may only nearly pay
        yield tuple(listed[:count]), gains[count - 1]


def _forward(whole: Candidate, entry: float) -> dict[int, float]:
    """The best column, and then others while they gain more than `entry`; each with its gain."""
    (score, information), chosen = whole.by_column(), dict[int, float]()
    rows, least = np.zeros((0, len(score))), 1e-6 * information
    while (open_ := information > least).any():
        gains = score**2 / np.where(open_, information, np.inf)
        if gains[best := int(gains.argmax())] <= (entry if chosen else 0):
            break
        chosen[best], length = float(gains[best]), np.sqrt(information[best])
        products = whole.loadings @ (whole.schur @ whole.loadings[best])
        row = (products - rows[:, best] @ rows) / length
        score, information = score - row * score[best] / length, information - row**2
        rows = np.vstack([rows, row])
    return chosen
