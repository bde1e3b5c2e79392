"""A mixture prior for the variants of a polygenic effect, where a trait has many loci.

Such a trait has many more effects just below the threshold, which a ridge regression shrinks too
far. Two steps alternate, as in vector approximate message passing:

1. Within each block of neighbours, a Gibbs sampler finds the effects' posterior means. It starts
   from the ridge's weights and exact scores, and so needs no LD beyond the block.
2. The ridge is solved again, about prior means that would give those weights if that LD were all.
   This allows for the rest, and for ancestry and relatives.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...backend import spans
from ...linkage.gibbs import FIRST_SHARES, Chain, sample
from .covariance import MixedFit
from .standardised import Standardised

#: A trait with fewer loci gives no sign of a mixture, and its scores may be all noise.
MANY_LOCI = 15
#: By held-out R² in simulated cohorts and crosses. Twice the width or the sweeps gains under 0.002.
_WIDTH, _ROUNDS, _BURN_IN, _KEPT = 50, 3, 8, 17
_BLOCKS_IN_A_CHAIN, _BLOCKS_WEIGHED = 128, 60


class _Blocks:
    """The varying columns along the genome, `_WIDTH` at a time, and their correlations."""

    def __init__(self, columns: Standardised, sequence: np.ndarray) -> None:
        self.order = columns.varying[np.argsort(sequence[columns.varying])]
        count, self.scales = -(-len(self.order) // _WIDTH), columns.scales[self.order]
        self._shape = count, _WIDTH
        padded, scales = np.resize(self.order, self._shape), self.dealt(self.scales)
        self.correlations = np.empty((count, _WIDTH, _WIDTH), np.float32)
        for span in spans(count, 4 * _BLOCKS_IN_A_CHAIN):
            grams = columns.grams(padded[span])
            self.correlations[span] = grams * scales[span, :, None] * scales[span, None, :]

    def dealt(self, values: np.ndarray) -> np.ndarray:
        """A value for each of `order`, as (blocks, width)."""
        return np.pad(values, (0, -len(values) % _WIDTH)).reshape(self._shape)

    def share_within(self, prior: float, mean_square: float) -> float:
        """The share g of a block's information that its LD with the other blocks leaves it.

        Under a `prior` variance v, a ridge leaves its z-scores the covariance g R / (1 + v g R).
        """
        some = self.correlations[:: len(self.correlations) // _BLOCKS_WEIGHED + 1]
        values, shares = np.linalg.eigvalsh(some).ravel(), np.linspace(0.02, 1, 50)[:, None]
        expected = np.sum(shares * values / (1 + prior * shares * values), axis=1) / values.sum()
        return float(np.interp(mean_square, expected, shares[:, 0]))

    def posterior(
        self, effects: np.ndarray, scores: np.ndarray, shares: np.ndarray, seed: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From some `effects` and the `scores` that they leave: the posterior means, the scores
        that those leave, and the mixture's new `shares`."""
        effects, scores = self.dealt(effects), self.dealt(scores)
        chains = [
            Chain(
                self.correlations[span].reshape(-1, _WIDTH),
                _WIDTH,
                effects[span].ravel(),
                scores[span].ravel(),
                _ROUNDS * span.start + seed,
            )
            for span in spans(len(effects), _BLOCKS_IN_A_CHAIN)
        ]
        shares = sample(chains, shares, _BURN_IN, _KEPT)
        means = np.concatenate([chain.means for chain in chains]).reshape(self._shape)
        scores = scores - np.matvec(self.correlations, (means - effects).astype(np.float32))
        return means.ravel()[: len(self.order)], scores.ravel()[: len(self.order)], shares


def under_a_mixture(
    columns: Standardised,
    sequence: np.ndarray,
    fit: MixedFit,
    variance: float,
    selected: np.ndarray,
    ridge: Callable[[np.ndarray], MixedFit],
) -> tuple[MixedFit, np.ndarray]:
    """The fit, and its weights (p,), from an even ridge's `fit`.

    Its trait has the covariance `variance` times V. `selected` (p,) are weights in its offset
    that the prior may shrink too. `ridge` fits the same model beside a further offset.
    """
    blocks, shares, fits = _Blocks(columns, sequence), FIRST_SHARES, list[MixedFit]()
    order, scales = blocks.order, blocks.scales
    # The information on a standardised column's effect; and that effect's variance under the ridge.
    information = fit.solved @ fit.solved / variance**2
    prior = variance * fit.ratio / len(order)
    weights = columns.ridge_weights(fit)
    slopes = weights[order] / scales / prior
    information *= blocks.share_within(prior * information, np.mean(slopes**2) / information)
    unit, centre = np.sqrt(information), np.zeros(len(weights))
    for turn in range(_ROUNDS):
        effects = unit * (weights + selected)[order] / scales
        means, scores, shares = blocks.posterior(effects, slopes / unit, shares, turn)
        centre[order] = (means / unit - prior * unit * scores) * scales - selected[order]
        own = ridge(offset := columns.scores(centre[None])[0])
        weights, earlier = centre + columns.ridge_weights(own), weights
        slopes = (weights - centre)[order] / scales / prior
        fits.append(own._replace(polygenic=offset + own.polygenic))
    # The rounds swing about their limit where LD reaches far, so the last two are averaged.
    mean = MixedFit._make((a + b) / 2 for a, b in zip(*fits[-2:], strict=True))
    return mean, (earlier + weights) / 2
