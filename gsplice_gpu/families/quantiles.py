"""What a noise group can earn, in the forms that several families share."""

from __future__ import annotations

import numpy as np
from scipy import special


def beta_quantile(ranks: np.ndarray, dof: np.ndarray, level: np.ndarray, n: int) -> np.ndarray:
    """The share of the RSS that a noise group leaves is Beta((dof − rank) / 2, rank / 2)."""
    return -n * np.log(special.betaincinv((dof - ranks) / 2, ranks / 2, level))


def near_separation(quantile: np.ndarray, null: float) -> np.ndarray:
    """Noise earns more than a χ² `quantile` that is a sizeable share s of the `null` deviance.

    In simulation the excess follows −log(1 − s) / s.
    """
    share = np.minimum(quantile / max(null, np.finfo(float).eps), 0.99)
    return -quantile * np.log1p(-share) / share
