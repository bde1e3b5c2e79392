"""Unequal variances for the variants of a polygenic effect, where a trait has many loci.

Such a trait has many more effects just below the threshold, which a ridge regression shrinks too
far. A trait with few loci gives no sign of that, and its scores may be all noise. The constants
were chosen by held-out R² in simulated cohorts, with 300 to 30,000 causal variants.
"""

from __future__ import annotations

import numpy as np

_FEW_LOCI, _PER_LOCUS = 10, 0.002  # what each further locus adds to the strength
_WEAKEST, _STRONGEST = 0.01, 0.1  # less would not pay for its solve
_LARGEST_SCORE = 25  # a χ²


def unequal_variances(weights: np.ndarray, scales: np.ndarray, loci: int) -> np.ndarray | None:
    """From the `weights` (p,) of an even ridge regression, or None if that should stand.

    `scales` are as in `Standardised`. `loci` groups are among the fixed effects.
    """
    varying = scales > 0
    strength = min(_PER_LOCUS * (loci - _FEW_LOCI), _STRONGEST)
    squares = (weights[varying] / scales[varying]) ** 2
    if strength < _WEAKEST or not squares.any():
        return None
    scores = np.minimum(squares / squares.mean(), _LARGEST_SCORE)
    own, variances = 1 + strength * scores**2, np.zeros(len(scales))
    # With a mean of 1, they would also shrink less on the whole, as they favour the large scores.
    variances[varying] = own / np.sqrt(own.mean() * np.average(own, weights=scores))
    return variances
