"""Compare each z-score with what its neighbours' imply, given the panel's LD.

With Ω the inverse of a window's correlations, the *misfit* t = (Ω z) / √diag Ω is standard normal
where the panel fits. A true effect raises only its own variant's t, and that to no more than its z.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..backend import HOST, spans
from .model import Linkage

WINDOW, _AT_ONCE, _MOST_EACH = 32, 1024, 4  # variants; windows; and those set aside in one window
#: A variant is set aside if (|t| − |z|)² exceeds the first; or if the other sign would lower its t²
#: by the second, and to below that. Both are in units of its window's usual t².
_CONTRADICTS, _FLIPPED = 20.0, 9.0
_UNSEEN_FLIPS = 4  # for each one that is plain
_MOST_UPRIGHT = 12.0  # a strong signal beyond a window can mislead it
MEDIAN_CHI2 = 0.455
#: Three and a half standard errors in the logarithm of a squared mean |t|, for one variant.
#: Neighbours' correlation halves their number. An excess counts in full from twice that.
_SURELY = 3.5 * 1.51 * 2**0.5
_REGIONS = (0, 2, 20)  # windows on each side
#: The share of the LD beyond a window that acts on it as noise does, as measured in coalescent
#: cohorts; the nearer LD acts as a signal within it would. And the share of the LD within a window
#: that does, over the window's size times the panel's noise.
_AS_NOISE, _BLURRED = 0.7, 3.5
#: Signals are uneven, and so raise a median less than noise does, by this factor in those cohorts.
_OF_MEDIANS = 1.6
_FARTHEST = 3e7  # base pairs
_SLIGHT, _PLAIN = 1.2, 1.4  # inflation that is left alone, and that is taken out in full


class _Windows(NamedTuple):
    """For a stack. `rows` give each t from the z-scores, and are 0 where the panel hardly tells.

    `scores` is a variant's sum of r² in its window, and `own` the share that the others leave.
    `upright` is what the other sign would add to its t².
    """

    kept: np.ndarray
    upright: np.ndarray
    rows: np.ndarray
    scores: np.ndarray
    own: np.ndarray


class Consistency:
    """Each variant is judged twice, so that once it is in the middle of a window.

    Attributes
    ----------
    kept : whether each z-score agrees with its neighbours'.
    flipped : −2 log of the chance that its alleles are the wrong way round all the same.
    """

    def __init__(self, linkage: Linkage, z: np.ndarray) -> None:
        self._linkage, self.kept = linkage, np.ones(count := len(z), bool)
        self.flipped = np.full(count, np.inf)
        for shift in (WINDOW // 2, 0):
            windows = np.arange(-shift, count + -(count + shift) % WINDOW).reshape(-1, WINDOW)
            parts = [self._judge(windows[span], z) for span in spans(len(windows), _AT_ONCE)]
        share = (1 + _UNSEEN_FLIPS * np.sum(~self.kept & (self.flipped < -_CONTRADICTS))) / (
            count + 1e4
        )
        self.flipped = self.flipped.clip(0, _MOST_UPRIGHT) - 2 * np.log(min(share, 0.05))
        _, _, self._rows, self._scores, self._own = map(np.concatenate, zip(*parts, strict=True))
        self._told = self._rows.any(axis=2).ravel()[:count]
        # An estimated inverse is too large, as Wishart's distribution has it.
        self._rows *= 1 - min(WINDOW * linkage.decay.sampling, 0.5)

    def _judge(self, windows: np.ndarray, z: np.ndarray) -> _Windows:
        variants, linkage = windows.clip(0, len(z) - 1), self._linkage
        used = (windows == variants) & self.kept[variants]
        given = linkage.within(variants), z[variants] * used, linkage.unseen[variants], used
        stacks = HOST.stack_spans(len(windows), 4 * WINDOW**2)
        parts = HOST.map(partial(_judged, *given), stacks, 8 * given[0].size)
        found = _Windows(*map(np.concatenate, zip(*parts, strict=True)))
        self.kept[variants[used]] = found.kept[used]
        self.flipped[variants[used]] = np.minimum(self.flipped[variants], found.upright)[used]
        return found

    def _misfits(self, z: np.ndarray) -> np.ndarray:
        """t², with 0 where the panel hardly tells."""
        windows = np.pad(z, (0, -len(z) % WINDOW)).reshape(-1, WINDOW).astype(np.float32)
        return np.einsum("wab,wb->wa", self._rows, windows).ravel()[: len(z)] ** 2

    def usual(self, z: np.ndarray) -> tuple[float, float]:
        """The median t² and the median z², each over that of noise."""
        if not self._told.any():
            return 1.0, 1.0
        misfit, score = np.median(self._misfits(z)[self._told]), np.median(z[self._told] ** 2)
        return float(misfit / MEDIAN_CHI2), float(score / MEDIAN_CHI2)

    def drift(self, z: np.ndarray) -> float:
        """The `Decay.drift` that would make t² exceed z² as it surely does. Each neighbour adds
        its correlation's squared error."""
        (misfit, score), count = self.usual(z), max(int(self._told.sum()), 1)
        return max(misfit / max(score, 1) / _by_chance(count) - 1, 0) / WINDOW

    def inflation(self, z: np.ndarray) -> float:
        """The factor on all χ² that many true effects do not explain, as from confounding or from
        standard errors that are too small.

        As in LD score regression, true effects raise z² by the sum of a variant's r². They
        raise t² by only a part of that sum, while such a factor raises both alike.
        """
        if not (count := int(self._told.sum())):
            return 1.0
        (misfit, score), distant = self.usual(z), self._distant_ld()
        near, own = (
            each.ravel()[: len(z)][self._told].mean() for each in (self._scores, self._own)
        )
        blurred = min(_BLURRED * WINDOW * self._linkage.decay.sampling, 0.5)
        as_noise = own + _AS_NOISE * distant + blurred * near
        ratio = _OF_MEDIANS * as_noise / max(near + distant - as_noise, 0.5)
        factor, chance = min(misfit - ratio * (score - misfit), score), _by_chance(count)
        share = np.interp(factor / chance, [_SLIGHT, _PLAIN], [0, 1])
        return float(1 + share * (min(factor * chance**0.5, score) - 1))

    def _distant_ld(self) -> float:
        """The mean sum of a variant's true r² beyond its window."""
        panel, sums = self._linkage.panel, []
        for variant in np.linspace(0, len(panel) - 1, 40).astype(int):
            others = np.arange(*panel.starts[panel.chromosomes[variant] + np.arange(2)])
            distances = np.abs(panel.places[others] - panel.places[variant])
            beyond = (np.abs(others - variant) > WINDOW // 2) & (distances < _FARTHEST)
            sums.append(self._linkage.decay.squares(distances[beyond]).sum())
        return float(np.mean(sums))

    def excess(self, z: np.ndarray) -> np.ndarray:
        """For each variant, the factor by which its region's t² surely exceed what is usual for
        these z-scores, or residuals."""
        windows, usual = np.arange(len(z)) // WINDOW, max(min(self.usual(z)), 1)
        misfits = np.sqrt(self._misfits(z) / usual * np.pi / 2)  # of which few are then extreme
        totals = np.cumsum([np.bincount(windows + 1, own) for own in (misfits, self._told)], axis=1)
        places, factors = np.arange(last := windows[-1] + 1), np.zeros(last)
        for reach in (*_REGIONS, last):
            ends = np.minimum(places + reach + 1, last), np.maximum(places - reach, 0)
            total, count = totals[:, ends[0]] - totals[:, ends[1]]
            logs, chance = (
                2 * np.log((total / count.clip(1)).clip(1)),
                _SURELY / np.sqrt(count.clip(1)),
            )
            factors = np.maximum(factors, np.minimum(2 * (logs - chance), logs))
        return np.exp(factors)[windows]


def _by_chance(count: int) -> float:
    """Three standard errors above 1, for a median of so many t². Their correlation halves that."""
    return 1 + 3 * 2.33 * (2 / count) ** 0.5


def _judged(
    grams: np.ndarray, z: np.ndarray, unseen: np.ndarray, used: np.ndarray, span: slice
) -> _Windows:
    """For a `span` of a stack of windows. The worst variant of each leaves, until none is bad."""
    z, unseen, kept, steps = z[span], unseen[span], used[span].copy(), np.arange(WINDOW)
    grams = grams[span] * (kept[:, :, None] & kept[:, None, :])
    grams[:, steps, steps] = 1
    inverse, going = np.linalg.inv(grams), np.arange(len(z))
    upright = np.zeros(z.shape)
    for _ in range(_MOST_EACH):
        own, values = inverse[going], z[going]
        precisions = np.where(kept[going], own[:, steps, steps], np.inf)
        scores = (own @ values[:, :, None])[:, :, 0]
        squares = scores**2 / precisions
        if_flipped = (scores - 2 * own[:, steps, steps] * values) ** 2 / precisions
        usual = np.maximum(np.median(squares, axis=1, keepdims=True) / MEDIAN_CHI2, 1)
        upright[going] = np.where(kept[going], (if_flipped - squares) / usual, upright[going])
        bad = (np.sqrt(squares) - np.abs(values)).clip(0) ** 2 > _CONTRADICTS * usual
        bad |= (squares > values**2) & (
            np.minimum(squares - if_flipped, 2 * _FLIPPED * usual - if_flipped) > _FLIPPED * usual
        )
        going, worst = going[any_bad := bad.any(axis=1)], np.argmax(squares * bad, axis=1)[any_bad]
        column, pivots = inverse[going, worst], inverse[going, worst, worst]
        inverse[going] -= column[:, :, None] * (column / pivots[:, None])[:, None, :]
        kept[going, worst] = False
    precisions = np.where(kept, inverse[:, steps, steps], np.inf)
    # Of the variance that Ω expects, this share is from LD that the panel has seen.
    seen = 1 - (inverse**2 @ (unseen / (1 + unseen))[:, :, None])[:, :, 0] / precisions
    scales = (seen > 0.5) / np.sqrt(precisions * np.maximum(seen, 0.5))
    rows = (inverse * scales[:, :, None] * kept[:, None, :]).astype(np.float32)
    return _Windows(kept, upright, rows, np.sum(grams**2, axis=2), 1 / precisions)
