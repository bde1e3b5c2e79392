"""Forward steps for least squares, by a Cholesky factorisation that chooses its own pivots."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..families.fits.fit import Fit, Groups
from ..families.fits.roots import complement_root
from .criteria import Criterion
from .splicing import by_score

_CANCELLATION = 1e-5  # a deviance that has fallen this far has lost too many digits to go on from


def forward(fit: Fit, candidates: Groups, objective: Criterion) -> Iterator[tuple[int, float]]:
    """Add the candidate with the best ‖d_j‖² less penalty, again and again, without making fits.

    Yields each group as it enters, with the deviance after it.
    """
    working, backend, xp = fit.working, fit.backend, fit.xp
    numbers, slots = np.array(candidates, int), working.slots(candidates)
    widths, ranks = working.widths_of(candidates), objective.dimensions.ranks[numbers]
    owner, ends = np.repeat(np.arange(len(numbers)), widths), np.cumsum(widths).tolist()
    # Row by row, the candidates' coordinates in an orthonormal frame of the growing model.
    height = fit.whitener.shape[0]
    frame = xp.empty((height + len(slots), len(slots)), dtype=xp.float64, device=backend.device)
    frame[:height, :] = fit.overlap(slots)
    gradient, deviance, groups = fit.gradient[slots], fit.deviance, fit.groups
    taken = np.zeros(len(numbers))
    while deviance > max(_CANCELLATION * fit.deviance, fit.family.floor):
        gains = np.bincount(owner, gradient**2, len(numbers))
        ranking = by_score(numbers, gains - objective.thresholds(deviance, groups)[ranks] - taken)
        if not ranking:
            return
        place = candidates.index(ranking[0])
        own = slice(ends[place] - int(widths[place]), ends[place])
        rows = fit.hessian(slots[own], slots) - backend.product(
            frame[:height, own].T, frame[:height, :]
        )
        root = complement_root(backend, rows[:, own])
        rows, response = root @ rows, root @ backend.upload(gradient[own])
        frame[height : height + rows.shape[0], :] = rows
        changes = backend.download(xp.concat([response @ rows, (response @ response)[None]]))
        gradient, deviance = (
            gradient - changes[:-1],
            max(deviance - changes[-1], fit.family.floor),
        )
        groups, height, taken[place] = (*groups, ranking[0]), height + rows.shape[0], np.inf
        yield ranking[0], float(deviance)
