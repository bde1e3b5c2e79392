"""Compare the forms that each active group could take, beside the other groups.

A sweep moves one term at a time, so it cannot turn several columns into a whole group, or back. All
forms lie within the whole group's basis, which gives each one's gain without admitting it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..data.terms import ALL, BURDEN
from .candidates import nearly
from .loss import Fit, Groups, Task, Within
from .state import Search
from .sweep import Move

_JITTER = 1e-10
_LEFT_OF_A_COLUMN = 1e-8  # a column with a smaller share of its variance left is explained
_NARROW = 640  # columns: a group with a burden is admitted whole, to weigh that, up to this rank


def changes_of_form(
    search: Search, fit: Fit, scanned: Fit
) -> Task[tuple[Fit, list[Move], list[Move]]]:
    """The fit among members that include their terms; the changes that promise to lower the
    criterion; and those that simplify a whole group although they do not.

    The pass at a `scanned` fit near this one tells which wholes to weigh.
    """
    forms, loss = search.terms.forms, search.loss
    active = search.terms.by_group(search.splicer.chosen(fit))
    loss.admit(doubted := (yield from _doubted(search, fit, scanned, active)))
    fit, helpful, simpler = loss.fit(fit.groups, fit), list[Move](), list[Move]()
    listed = np.array(fit.groups, int)
    kinds, labels = search.judge.dimensions.kinds[listed], search.terms.labels[listed]
    for group in doubted:
        best, value = _best_form(search, fit, own := active[group], kinds[labels != group])
        if forms[best[0]] == forms[own[0]]:
            continue
        if value < search.splicer.value(fit):
            helpful.append(Move(own, best))
        elif forms[own[0]] == ALL:
            simpler.append(Move(own, best))
    loss.admit([term for move in helpful + simpler for term in move.entering])
    return loss.fit(fit.groups, fit), helpful, simpler


def _best_form(search: Search, fit: Fit, own: Groups, rest: np.ndarray) -> tuple[Groups, float]:
    """By the criterion. But a whole's penalty is little more than that of two single columns, so
    by Akaike's rule it must also predict better than a form of half its size that pays.

    `rest` has the kinds of the other groups' terms.
    """
    objective, ranks = search.splicer.objective, search.judge.dimensions.ranks
    (group,), likelihood = search.terms.groups_of(own), objective.neg2_log_likelihood
    within, kinds = search.loss.within(fit, own, group), search.judge.dimensions.kinds

    def value(deviance: float, terms: Groups) -> float:
        return likelihood(deviance) + objective.penalty_if_room(np.append(rest, kinds[list(terms)]))

    deviances = {
        terms: max(within.deviance - gain, objective.family.floor)
        for terms, gain in _forms(search, fit, group, within)
    }
    values = {t: value(deviance, t) for t, deviance in deviances.items()}
    whole, *others = values
    if not others:
        return whole, values[whole]
    rival = min(others, key=values.__getitem__)
    excess = likelihood(deviances[rival]) - likelihood(deviances[whole])
    pays = values[rival] < value(within.deviance, ())
    enough = pays and 2 * len(rival) <= ranks[group] and excess < 2 * (ranks[group] - len(rival))
    best = rival if enough or values[rival] < values[whole] else whole
    return best, values[best]


def _doubted(search: Search, fit: Fit, scanned: Fit, active: dict[int, Groups]) -> Task[list[int]]:
    """Those that can be whole, less the ones that a pass shows are not worth admitting as such."""
    terms, objective, dimensions = search.terms, search.splicer.objective, search.judge.dimensions
    kinds, groups = dimensions.kinds, np.array(list(active), int)
    groups = groups[(kinds[groups] > 0) & (not search.splicer.is_perfect(fit))]
    wanted = (kinds[terms.burdens(groups)] > 0) & (dimensions.ranks[groups] <= _NARROW)
    wanted |= np.isin(groups, list(search.loss.members))
    if wanted.all():
        return groups.tolist()
    table, gains = objective.thresholds(fit.deviance, ()), np.zeros(len(terms))
    wholes = np.where(np.isin(np.arange(len(table)), kinds[groups]), 0.0, np.inf)
    count = np.count_nonzero(np.isin(kinds, kinds[groups]))
    (listed,), (scores,) = yield from search.loss.best([scanned], wholes[None], 2 * int(count))
    gains[listed] = scores
    needed = table[kinds[groups]] - [table[kinds[list(active[g])]].sum() for g in groups.tolist()]
    wanted |= gains[groups] > nearly(objective, fit, needed, dimensions.ranks[groups])
    return groups[wanted].tolist()


def _forms(search: Search, fit: Fit, group: int, whole: Within) -> Iterator[tuple[Groups, float]]:
    """The terms of each form, and what they gain in the place of the group's active ones."""
    terms, kinds, along = search.terms, search.judge.dimensions.kinds, whole.burden
    gradient, schur = whole.gradient, whole.schur + _JITTER * np.eye(len(whole.schur))
    yield (group,), gradient @ np.linalg.solve(schur, gradient)
    if BURDEN in terms.offered and kinds[burden := int(terms.burdens(np.array(group)))]:
        yield (burden,), (along @ gradient) ** 2 / (along @ schur @ along)
    singles = terms.singles(np.array([group]))
    usable = kinds[singles] > 0
    entry = search.splicer.objective.thresholds(fit.deviance, ())[kinds[singles].max()]
    chosen = _forward(whole, whole.singles[usable], entry)
    listed, gains = singles[usable][list(chosen)].tolist(), np.cumsum([*chosen.values()])
    for count in range(max(len(listed) - 1, 1), len(listed) + 1):  # the last may only nearly pay
        yield tuple(listed[:count]), gains[count - 1]


def _forward(whole: Within, singles: np.ndarray, entry: float) -> dict[int, float]:
    """The best of `singles`, and then others while they gain more than `entry`; with the gains."""
    shared, score, chosen = singles @ whole.schur, singles @ whole.gradient, dict[int, float]()
    information, rows = np.sum(shared * singles, axis=1), np.zeros((0, len(score)))
    least = np.maximum(1e-6 * information, _LEFT_OF_A_COLUMN * information.max(initial=0))
    while (open_ := information > least).any():
        gains = score**2 / np.where(open_, information, np.inf)
        if gains[best := int(gains.argmax())] <= (entry if chosen else 0):
            break
        chosen[best], length = float(gains[best]), np.sqrt(information[best])
        row = (shared @ singles[best] - rows[:, best] @ rows) / length
        score, information = score - row * score[best] / length, information - row**2
        rows = np.vstack([rows, row])
    return chosen
