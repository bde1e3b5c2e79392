"""Find the terms of the whole design that could take an active one's place."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..columns.loci import lead_columns
from ..columns.scan import Scan
from ..families.fits.fit import Fit, Groups
from ..families.fits.quadratic import effects, freed_gradients

#: Rough gains err low where groups overlap the model. A group is admitted if its rough gain, over
#: the square of the share by which the active group's own errs, would win. That square is held
#: within these.
_LEAST_SHARE, _MOST_SHARE = 0.6, 0.9
_TRIED = 2  # for each active group
#: The pass is spared unless a group that is no member, among so many of the best alone,
#: earns this share of its penalty and has this r² with an active group, by their lead columns.
_POOL, _NEARLY, _LINKED = 1000, 0.85, 0.3
#: A pass leaves out one active group for each residual if that takes fewer multiplications than
#: this. Otherwise several are left out together, in up to so many bundles of about this size.
_CHEAP_PASS, _BUNDLES, _BUNDLE_SIZE = 1 << 30, 4, 100


def proxies_of(
    fit: Fit, scan: Scan, fresh: Groups, entries: np.ndarray, refunds: np.ndarray
) -> list[int]:
    """For the active terms `fresh`, in one pass. The thresholds are by kind, in units of ‖d_j‖².

    Where the working set has been cut into blocks, linkage is local, and position tells whose
    rival a term is. Otherwise it is taken for a rival of the weakest.
    """
    working, local = fit.working, fit.working.divided
    table, affordable = entries[None], _CHEAP_PASS // working.design_entries
    doubted = fresh if local else _linked_outside(fit, scan, fresh, table)
    if not doubted:
        return []
    active = np.array(fresh if len(fresh) <= affordable else doubted)
    freed = freed_gradients(fit, active.tolist())
    both = freed * np.stack([fit.coef[working.slots(active)] * fit.curvature, freed])
    costs, rough = np.maximum(working.sums(active.tolist(), both), np.finfo(float).tiny)
    shares = np.maximum(_MOST_SHARE * np.minimum(rough / costs, 1) ** 2, _LEAST_SHARE)
    held = costs - refunds[scan.kinds[active]]
    # What noise gains does not err low, and in a wide group that is nearly all.
    each = fit.family.break_even(fit.deviance, np.ones(1))[0] * fit.curvature
    if local:  # dealt out in turn, neighbours fall in different bundles
        count = min(len(active), 2 + len(active) // _BUNDLE_SIZE, _BUNDLES)
        rising = np.argsort(working.loci.positions[active])
        bundles = [rising[first::count] for first in range(count)]
    else:
        bundles = _bands(costs, max(affordable, _BUNDLES))
    removed = effects(fit, [tuple(active[bundle].tolist()) for bundle in bundles])
    eta = fit.predictor() - working.rows.combine(fit.for_family(removed), rough=True)
    count = len(working.groups) + _TRIED * max(map(len, bundles))
    ranked = scan.best(fit.family.derivatives(eta)[0], np.tile(table, (len(bundles), 1)), count)
    # An active group's own whole is weighed with its other forms.
    proxies, taken_already = list[int](), [*fit.groups, *working.index.labels[list(fit.groups)]]
    for bundle, groups, scores in zip(bundles, *ranked, strict=True):
        kept = np.isfinite(scores) & ~np.isin(groups, taken_already)
        groups, scores = groups[kept], scores[kept]
        entry = table[0, scan.kinds[groups]]
        rivalled = bundle[_nearest(working.loci.positions, active[bundle], groups)]
        if not local:
            rivalled[:] = bundle[np.argmin(held[bundle] * shares[bundle])]
        beyond = np.maximum(scores + entry - each * scan.ranks[groups], 0)
        excess = scores + beyond * (1 / shares[rivalled] - 1) - held[rivalled]
        taken = Counter[int]()
        for at in np.argsort(-excess.astype(np.float32), kind="stable")[: np.sum(excess > 0)]:
            taken[owner := rivalled[at]] += 1
            if taken[owner] <= _TRIED * (1 if local else len(bundle)):
                proxies.append(int(groups[at]))
    return proxies


def _nearest(positions: np.ndarray, among: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each of `groups`, the place in `among` of the group that is nearest to it."""
    order = np.argsort(positions[among])
    rising = positions[among[order]]
    return order[np.searchsorted((rising[1:] + rising[:-1]) / 2, positions[groups])]


def _bands(costs: np.ndarray, count: int) -> list[np.ndarray]:
    """The places of the groups that are left out together: in equal bands of log cost."""
    bands = np.arange(len(costs))
    if len(costs) > count:
        edges = np.geomspace(costs.min(), costs.max(), count + 1)[1:-1]
        bands = np.searchsorted(edges, costs)
    return [np.flatnonzero(bands == band) for band in np.unique(bands)]


def _linked_outside(fit: Fit, scan: Scan, active: Groups, table: np.ndarray) -> Groups:
    """The active groups that are linked to a group outside the working set which scores well."""
    working = fit.working
    # The first read scored all of a quantitative trait's variance.
    thresholds = _NEARLY * table / (fit.deviance if fit.family.quadratic else 1)
    groups, scores = scan.best(None, thresholds, len(working.groups) + _POOL + len(active))
    if not (outside := [g for g in groups[0, scores[0] > 0].tolist() if g not in working]):
        return ()
    leads = lead_columns(working.index, scan, np.array([*active, *outside]))
    spreads = np.where(scan.spreads[leads] > 0, scan.spreads[leads], np.inf)
    correlations = working.rows.column_gram(leads) / spreads / spreads[:, None]
    linked = (correlations[: len(active), len(active) :] ** 2).max(axis=1) > _LINKED
    return tuple(np.array(active)[linked].tolist())
