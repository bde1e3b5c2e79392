"""A long path for ridge regression, by forward steps alone, several to a pass.

Cross-validation wants hundreds of sizes for each fold and penalty. Exchanges at each of them would
cost many times as much, and do not predict better.
"""

from __future__ import annotations

from itertools import islice
from typing import cast

import numpy as np

from ..backend import spans
from ..columns.passes import Task
from ..families.fits.least_squares import LeastSquaresFitter
from .forward import forward
from .nested import nested_coef, nested_deviances
from .recruiting import Recruiter
from .sizes import PathRow, Search

_GROWTH, _MOST_AT_ONCE = 0.25, 32  # groups added for each pass: a share of the model, up to a limit
_SPARE_CANDIDATES = 4


def ridge_path(search: Search, max_size: int) -> Task[None]:
    """Extend ``search.steps`` to `max_size`, or as far as there are groups."""
    splicer, working, recruiter = search.splicer, search.working, Recruiter(search)
    fit = search.fit(search.steps[max(search.steps)].groups if search.steps else splicer.forced)
    while (size := splicer.size(fit)) < max_size and fit.deviance > fit.family.floor:
        count = min(max_size - size, 1 + int(_GROWTH * size), _MOST_AT_ONCE)
        wanted = 3 * count // 2 + _SPARE_CANDIDATES
        candidates = (yield from recruiter.ranking(fit, wanted))[0][:wanted]
        if not candidates:
            break
        search.checker.trim(fit, candidates)
        working.admit(candidates)
        fit = search.fitter.renewed(fit)
        steps = islice(forward(fit, candidates, splicer.objective), count)
        fit = fit.exchanged((), tuple(group for group, _ in steps))
        search.on_step(splicer.size(fit) - size)
    _write_path(search, fit.groups)


def _write_path(search: Search, groups: tuple[int, ...]) -> None:
    fitter, first = cast(LeastSquaresFitter, search.fitter), len(search.steps)
    whole, backend = fitter.fit(groups), search.working.backend
    heads = [groups[:end] for end in range(len(search.splicer.forced) + first, len(groups) + 1)]
    held_out = np.full(len(heads), np.nan)
    if search.test is not None:
        for span in spans(len(heads), backend.block_bytes // search.test.shape[0]):
            held_out[span] = search.held_out(nested_coef(whole, heads[span]))
    rows = zip(heads, nested_deviances(fitter, whole, heads), held_out.tolist(), strict=True)
    for size, (head, deviance, error) in enumerate(rows, first):
        search.steps[size] = PathRow(head, deviance, search.judge.value(deviance, head), error)
