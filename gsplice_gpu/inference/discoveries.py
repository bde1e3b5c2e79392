"""Under a false-discovery rate: the q-values, and the strict list within the long one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ..search.criteria import Calibrated, FalseDiscovery
from ..search.loss import Groups
from ..search.pruning import failing
from ..search.state import Search


def discoveries(
    search: Search, statistics: Mapping[int, float], groups: Sequence[Groups], error_rate: float
) -> dict[str, np.ndarray]:
    """For the terms of each of `groups`, the least q-value, and whether any passes at `error_rate`.

    `statistics` has the fall in −2 log likelihood of every term of the model, beside the others.
    """
    if not isinstance(judge := search.judge, FalseDiscovery):
        return {}
    strict = Calibrated(judge.family, judge.dimensions, error_rate, judge.scale)
    model = tuple(statistics)
    terms = [term for term in model if judge.dimensions.ranks[term]]  # the others were forced
    q_values, passing = {}, set[int]()
    if terms:
        margins = np.array([statistics[term] for term in terms]) / strict.refunds(model, terms)
        clear = np.array(terms)[margins >= 1].tolist()
        splicer = search.on(search.loss, strict).splicer
        passing = set(clear).difference(failing(splicer, search.loss.fit(model), clear))
        margins = np.where(np.isin(terms, list(passing)), margins, np.minimum(margins, 1))
        squares = margins * np.array(list(map(strict.score_penalty, terms)))
        q_values = dict(zip(terms, judge.q_values(terms, squares), strict=True))
    return {
        "q_values": np.array([min(q_values.get(term, np.nan) for term in own) for own in groups]),
        "strict": np.array([not passing.isdisjoint(own) for own in groups], bool),
    }
