"""How far an allele's frequency may move from the training samples to the scored ones.

Differences are taken between the angles 2 arcsin √p. Their variance is then about the same at
every frequency: twice F_ST, plus one over the number of chromosomes sampled.
"""

from __future__ import annotations

import numpy as np

FEWEST_CALLS = 20  # with fewer, a frequency says more about the people than about the strand
_FEWEST_VARIANTS, _USUAL_DRIFT = 8, 0.05
_MEDIAN_CHI2 = 0.455


def _angle(frequency: np.ndarray) -> np.ndarray:
    return 2 * np.arcsin(np.sqrt(np.clip(frequency, 0, 1)))


def drift(pairs: np.ndarray, samples: float) -> float:
    """That variance, from (variants, 2) frequencies in training and in so many scored samples."""
    squares, sampling = np.diff(_angle(pairs)).ravel() ** 2, 1 / (2 * samples)
    if len(squares) and squares.max() < 1e-8:  # these are the training samples
        return 1e-8
    if len(squares) < _FEWEST_VARIANTS:
        return max(float(squares.max(initial=0)), _USUAL_DRIFT) + sampling
    return max(float(np.median(squares)) / _MEDIAN_CHI2, sampling / 10)


def density(trained: np.ndarray, frequency: np.ndarray, variance: float) -> np.ndarray:
    """Student's t on 4 degrees of freedom, since selection and miscalls give long tails."""
    square = (_angle(frequency) - _angle(trained)) ** 2 / variance
    return 0.375 / np.sqrt(variance) * (1 + square / 4) ** -2.5
