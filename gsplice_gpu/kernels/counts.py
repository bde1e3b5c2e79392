"""From population counts to a centred Gram matrix, exactly with missing calls.

Code each call as s = g − 1, in {−1, 0, 1}, with s = 0 where it is missing, and let o be 1 where it
is observed. A mean-imputed, centred call is then s − μ o, with μ the mean of the observed s, and
every sum of products follows from the integers Σ s_a s_b, Σ s_a o_b and Σ o_a o_b.
"""

from __future__ import annotations

from typing import Any

import numpy as np

#: The low bit of each 2-bit code in a 64-bit word.
LOW_BITS = np.uint64(0x5555555555555555)


def sample_mask(used: np.ndarray, multiple: int) -> np.ndarray:
    """Bytes laid out like a .bed row, with code 01 for the samples `used`, padded to `multiple`."""
    bits = np.zeros((len(used) + -len(used) % (4 * multiple), 2), bool)
    bits[: len(used), 0] = used
    return np.packbits(bits.ravel(), bitorder="little")


def centred_product(
    ss: Any, so: Any, os: Any, oo: Any, whole_a: Any, whole_b: Any, mean_a: Any, mean_b: Any
) -> Any:
    """Σ (s_a − μ_a o_a)(s_b − μ_b o_b), for numbers or arrays; `whole` is the rounded mean.

    Shifting by the whole part first is exact, and leaves nothing to cancel for a rare variant.
    """
    to, ot = so - whole_a * oo, os - whole_b * oo
    tt = ss - whole_a * os - whole_b * to
    rest_a, rest_b = mean_a - whole_a, mean_b - whole_b
    return tt - rest_b * to - rest_a * (ot - rest_b * oo)
