"""Posterior means of variants' effects under a mixture prior, from z-scores and nearby LD.

Most variants have no effect, and the others' are normal, with variances on a ladder. The mixture's
weights are learnt while a Gibbs sampler runs.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..backend import HOST

_LADDER = np.array([0, 1, 4, 16, 64, 512])  # variances, as the χ² that they add
_SEED = 0x9E3779B97F4A7C15
FIRST_SHARES = np.array([0.98, *0.015 * 0.25 ** np.arange(5)])


class Chain:
    """For one stretch of variants, from some `effects` and the `residuals` that those leave of the
    z-scores. `band` and `block` are as `gibbs_cpu.sweep` takes them."""

    def __init__(
        self, band: np.ndarray, block: int, effects: np.ndarray, residuals: np.ndarray, seed: int
    ) -> None:
        self.band, self._block, self.effects = band, block, effects.copy()
        self._residuals = np.pad(residuals, (band.shape[1] - block) // 2).astype(np.float32)
        self._rng, self.means = np.random.default_rng([_SEED, seed]), np.zeros(len(band))

    def sweep(self, table: np.ndarray) -> np.ndarray:
        """Gives the expected number of variants in each component."""
        from ..kernels.gibbs_cpu import sweep

        count, counts = len(self.means), np.zeros(len(_LADDER))
        draws = np.stack([self._rng.random(count), self._rng.standard_normal(count)])
        state = self._residuals, self.effects
        sweep(self.band, self._block, *state, table, draws, self.means, counts)
        return counts


def sample(
    chains: Sequence[Chain], shares: np.ndarray, burn_in: int, kept: int, learn: bool = True
) -> np.ndarray:
    """Leave each chain with its posterior `means`. Gives the mixture's last `shares`."""
    entries = sum(chain.band.size for chain in chains)
    for sweep in range(burn_in + kept):
        table = np.stack([_LADDER / (1 + _LADDER), np.log(shares) - np.log1p(_LADDER) / 2])
        counts = HOST.map(partial(Chain.sweep, table=table), chains, entries)
        if learn:
            shares = (np.sum(counts, axis=0) + 0.1) / np.sum(counts)
        for chain in chains if sweep == burn_in - 1 else ():
            chain.means[:] = 0
    for chain in chains:
        chain.means /= kept
    return shares
