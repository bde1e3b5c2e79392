"""One sweep of a Gibbs sampler for variants' effects, under a mixture of normal priors."""

from __future__ import annotations

import numpy as np

from .simd import kernel


@kernel
def sweep(
    band: np.ndarray,
    block: int,
    residuals: np.ndarray,
    effects: np.ndarray,
    table: np.ndarray,
    draws: np.ndarray,
    means: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Draw each effect given the others, for z-scores of variance 1.

    Parameters
    ----------
    band : (p, 2 w + block), each variant's correlations with those of its `block`, and with w more
        on each side.
    residuals : (p + 2 w,), padded at both ends. They are kept in step with `effects` (p,).
    table : (2, K): each component's shrinkage, and its log weight at a score of 0. The first is 0.
    draws : (2, p), uniform and normal.
    means, counts : each effect's conditional mean is added to the first, and each component's
        probability to the second.
    """
    width, last = (band.shape[1] - block) // 2, table.shape[1] - 1
    chances = np.zeros(last + 1)
    for j in range(len(effects)):
        if band[j, width + j % block] == 0:
            continue
        score, total, most = residuals[j + width] + effects[j], 0.0, -np.inf
        for k in range(last + 1):
            chances[k] = table[1, k] + 0.5 * table[0, k] * score * score
            most = max(most, chances[k])
        for k in range(last + 1):
            chances[k] = np.exp(chances[k] - most)
            total += chances[k]
        chosen, left = 0, draws[0, j]
        for k in range(last + 1):
            chosen += left > 0 and k > 0
            left -= chances[k] / total
            counts[k] += chances[k] / total
            means[j] += chances[k] / total * table[0, k] * score
        noise = draws[1, j] if score > 0 else -draws[1, j]  # whichever allele is counted
        new = table[0, chosen] * score + np.sqrt(table[0, chosen]) * noise
        change, effects[j] = np.float32(new - effects[j]), new
        if change != 0:
            row, own = band[j], residuals[j - j % block :]
            for at in range(len(row)):
                own[at] -= change * row[at]
