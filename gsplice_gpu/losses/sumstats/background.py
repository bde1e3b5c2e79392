"""What a block's fit must take as given: the other blocks' effects, and the spread of the errors.

The errors' variance stays that of the trait. In the study, selected variants are correlated by
chance with all others, so what they explain is still noise in every z-score. Only the study's own
genotypes can take that out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...linkage.statistics import Study
from .least_squares import Fit

_JUST_PASSING = 35.0  # a χ², which should not hold its own term back
_SAME_SIZE = 0.1  # a panel that is this near the study in size may be the study
_LEAST_VARIANCE, _STRETCHES = 0.1, 100
#: A change that matters: in a z-score, and in the logarithm of its spread.
_STEADY, _STEADY_WIDTH = 0.2, 0.05


class Background(NamedTuple):
    """At one fit.

    Attributes
    ----------
    elsewhere : the part of each z-score that other blocks' terms explain.
    widths : its standard deviation with the panel's errors, over that without.
    exact : whether the panel has been found to be the study itself.
    variance : the errors', which is then below 1.
    """

    elsewhere: np.ndarray
    widths: np.ndarray
    exact: bool = False
    variance: float = 1.0

    @staticmethod
    def first(study: Study) -> Background:
        """Before any fit, the strongest signal nearby tells the spread."""
        return Background(0 * study.z, _widths(study, study.linkage.spread(study.z**2, np.maximum)))

    def at(self, study: Study, fit: Fit, least: np.ndarray) -> Background:
        """For a `fit` of `targets`. No width is below the `least`."""
        (variants, weights), scale = fit.effects, np.sqrt(self.variance)
        elsewhere, exact = self._beyond_blocks(study, fit)
        if exact:
            left = max(1 - scale * weights @ study.z[variants] / study.n, _LEAST_VARIANCE)
            return Background(elsewhere, np.ones(len(least)), True, left)
        squares = np.concatenate([part.spread @ part.squares(part.coef) for part in fit.parts])
        added = study.linkage.spread(np.bincount(variants, squares, len(least)))
        return Background(elsewhere, np.maximum(_widths(study, added), least))

    def _beyond_blocks(self, study: Study, fit: Fit) -> tuple[np.ndarray, bool]:
        linkage, scale, exact = study.linkage, np.sqrt(self.variance), self.exact
        may_be_exact = abs(linkage.panel.size / study.n - 1) < _SAME_SIZE
        if not (may_be_exact or fit.fitter.members.cut):
            return self.elsewhere, False
        within, fitted = fit.explained, linkage.times(*fit.effects, slice(None))
        if may_be_exact:
            everywhere = linkage.panel.times(*fit.effects)
            exact = exact or _follows(study.z - fitted, everywhere - fitted)
            fitted = everywhere if exact else fitted
        return scale * (fitted - within), exact

    def targets(self, study: Study) -> np.ndarray:
        """What is left for each block's own terms, in units of the errors' spread."""
        return (study.z - self.elsewhere) / np.sqrt(self.variance)

    def is_near(self, other: Background) -> bool:
        moved = np.abs(self.elsewhere - other.elsewhere).max() / np.sqrt(self.variance)
        widened = np.abs(np.log(self.widths / other.widths)).max()
        return bool(moved < _STEADY and widened < _STEADY_WIDTH and self.exact == other.exact)


def _widths(study: Study, added: np.ndarray) -> np.ndarray:
    return np.sqrt(1 + np.maximum(added - _JUST_PASSING * study.linkage.decay.noise, 0))


def _follows(residuals: np.ndarray, chance: np.ndarray) -> bool:
    """Whether the study has the panel's `chance` correlations: the slope on them is surely near 1,
    as it is near 0 for other people."""
    stretches = np.arange(len(chance)) * _STRETCHES // len(chance)
    products, squares = (np.bincount(stretches, own * chance) for own in (residuals, chance))
    slope = products.sum() / (squares.sum() or 1)
    error = np.linalg.norm(products - slope * squares) / (squares.sum() or 1)
    return bool(slope > 0.85 and slope - 3 * error > 0.6)
