"""Whether a study's z-scores follow the main axis of ancestry in the panel.

Confounding by ancestry follows LD much as true effects do, so neighbours cannot tell them apart.
"""

from __future__ import annotations

import numpy as np

from .correlations import Correlations
from .decay import SEED, Decay

_STRUCTURED = 1.03  # unlinked variants' mean r², over that of unrelated samples
_STEPS = 8
_CLIPPED = 4.5  # medians of the absolute value, so that no one region counts for much


def confounding(panel: Correlations, decay: Decay, z: np.ndarray) -> float:
    """What the panel's first principal component adds to the mean χ²; 0 if it has no structure."""
    if decay.sampling * panel.size < _STRUCTURED:
        return 0.0
    variants, loadings = np.arange(len(z)), np.random.default_rng(SEED).standard_normal(len(z))
    for _ in range(_STEPS):
        loadings = panel.times(variants, loadings / np.abs(loadings).max())
    z, loadings = (
        np.clip(own, *_CLIPPED * np.median(np.abs(own)) * np.array([-1, 1]))
        for own in (z, loadings)
    )
    return float((z @ loadings) ** 2 / (loadings @ loadings) / len(z))
