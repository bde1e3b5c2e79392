"""Random numbers that stay with their samples, in whatever order those are listed.

The samples are sorted by their own data, and the numbers are dealt out in that order. Neither the
order of the columns, their units, nor the allele that they count has any part in it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..backend import Array, spans
from ..columns.scan import Scan
from ..designs.base import Columns

SEED = 0x9E3779B97F4A7C15  # not one that a user's simulated X would share
#: The columns that tell samples apart have so many entries, within these numbers. Even variants
#: with one carrier in a hundred then give most samples a distance of their own.
_ENTRIES, _COLUMNS = 1 << 21, (50, 250)


class Draws:
    """`read` gives the design's first read, and the weighted residuals that it was made with.

    It is called only if a number is drawn.
    """

    def __init__(self, design: Columns, read: Callable[[], tuple[Scan, np.ndarray]]) -> None:
        self._design, self._read = design, read

    @cached_property
    def _order(self) -> np.ndarray:
        """By distance from the mean in the columns most like the trait, and then in the trait."""
        backend, n, (scan, trait) = self._design.backend, self._design.shape[0], self._read()
        count, varied = int(np.clip(_ENTRIES // n, *_COLUMNS)), np.flatnonzero(scan.spreads > 0)
        rough = np.abs(scan.first_products[varied]) / scan.spreads[varied]
        columns, traits = varied[np.argsort(-rough)[: 2 * count]], np.atleast_2d(trait)
        if len(columns) > count:  # the read's rounding follows the rows, so it must not decide
            blocks, on_device = self._centred(scan, columns), backend.upload(traits.T)
            exact = np.vstack([backend.download(block @ on_device) for _, block in blocks])
            strengths = np.sum((exact / scan.spreads[columns, None]) ** 2, axis=1)
            columns = columns[strengths >= (1 - 1e-9) * np.sort(strengths)[-count]]
        distances = backend.zeros(n)
        for own, block in self._centred(scan, columns):
            block /= backend.upload(scan.spreads[own, None])
            block *= block
            distances += backend.xp.sum(block, axis=0)
        # Rounded, or their last digits would break the ties.
        sizes = np.sum(traits**2, axis=0).astype(np.float32)
        return np.lexsort((sizes, backend.download(distances).round(9)))

    def _centred(self, scan: Scan, columns: np.ndarray) -> Iterator[tuple[np.ndarray, Array]]:
        design, backend = self._design, self._design.backend
        for span in spans(len(columns), backend.block_bytes // (8 * design.shape[0])):
            own = columns[span]
            yield own, design.gather(own, scan.means[own]) - backend.upload(scan.means[own, None])

    def order(self, used: np.ndarray) -> np.ndarray:
        """The rows of the samples that are `used`."""
        return self._order[used[self._order]]

    def dealt(self, values: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Give out values along their last axis, one to each of the samples that are `used`."""
        return values[..., np.argsort(self.order(used))]
