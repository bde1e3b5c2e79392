"""Find in the genotypes what relates the samples: ancestry, and close relatives."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...columns.basis import Frame
from ...data.groups import GroupIndex
from ..draws import SEED
from ..halves import agreement, clear_of_base, halves_of
from .lanczos import Lanczos
from .standardised import Markers, Standardised

PARTS, _FEWEST_CHROMOSOMES = 8, 4
_STEPS, _MOST_AXES = 16, 10
#: An axis has a larger eigenvalue than this, and keeps this share of it in the part held out.
_BEYOND_FAMILIES, _REPLICATED = 5.0, 1 / 3
_SIBLINGS = 0.5  # their kinship
_SIGN = 2.5  # standard errors
_LEAST_LEFT = 0.1  # of the columns' variance, by the covariates


def parts_of(sequence: np.ndarray, chromosomes: np.ndarray | None) -> np.ndarray:
    """For each column, one of up to `PARTS` labels. A chromosome, by its number from 0, is kept
    whole, unless there are too few."""
    if chromosomes is None or chromosomes.max() + 1 < _FEWEST_CHROMOSOMES:
        chromosomes = sequence
    sizes = np.bincount(chromosomes)
    middles = (np.cumsum(sizes) - sizes / 2) / len(sequence)
    return np.unique((PARTS * middles).astype(int), return_inverse=True)[1][chromosomes]


class Genome:
    """Standardised `columns`, cut into `parts` that share no linkage.

    `sequence` numbers them along the genome.
    """

    def __init__(
        self, columns: Standardised, chromosomes: np.ndarray | None, sequence: np.ndarray | None
    ) -> None:
        self.sequence = np.arange(len(columns.means)) if sequence is None else sequence
        self.columns, self.parts = columns, parts_of(self.sequence, chromosomes)
        self.count = int(self.parts.max()) + 1

    def is_spanned_by(self, index: GroupIndex) -> bool:
        """Whether some group lies in several parts."""
        parts = self.parts[index.columns]
        return bool((parts != np.repeat(parts[index.starts[:-1]], index.sizes)).any())

    def by_part(self, weights: np.ndarray) -> np.ndarray:
        """Each part's score, as (parts, n)."""
        each = (weights * (self.parts == part) for part in range(self.count))
        return np.vstack([self.columns.scores(own[None]) for own in each])

    @cached_property
    def _random_weights(self) -> np.ndarray:
        signs = np.random.default_rng([SEED, 1]).choice([-1.0, 1.0], len(self.parts))
        return signs[self.sequence] * self.columns.scales

    @cached_property
    def _random_scores(self) -> np.ndarray:
        return self.by_part(self._random_weights)

    def typical(self, frame: Frame, among: np.ndarray) -> np.ndarray:
        """A random sum of the columns `among`, clear of the base, with a mean square of 1 / n."""
        score = self.columns.scores((self._random_weights * among)[None])
        (score,), n = clear_of_base(frame, score), np.count_nonzero(frame.weights)
        return score / (np.sqrt(n * frame.weights @ score**2) or 1)

    def axes(self, frame: Frame, residual: np.ndarray) -> np.ndarray:
        """Weights (axes, p) for the principal components of ancestry that a `residual` follows.

        They are sought without one part of the genome, and must stand out in that part too. A
        component of chance, or of a long stretch of linkage, does not.
        """
        columns, held_out = self.columns, self.parts == self.parts[self.columns.varying].min()
        backend, base, held_out = (
            columns.backend,
            frame.device_base,
            held_out & (columns.scales > 0),
        )
        roots = backend.xp.sqrt(frame.n * frame.device_weights)
        chain = Lanczos(backend, roots * backend.upload(residual))
        kinship = Markers(columns, ~held_out)
        for _ in range(_STEPS):
            product = kinship.times(roots * chain.basis[-1:, :])[0, :]
            left = chain.remainder(roots * product)
            chain.extend(left - roots * (base @ (roots * left) @ base) / frame.n)
        values, vectors = chain.leading(_MOST_AXES)
        weights = columns.rough_weights(roots * vectors)
        products = len(columns.varying) * weights[:, held_out] / columns.scales[held_out]
        again = np.mean(products**2, axis=1)
        return weights[
            (np.minimum(again, values) > _BEYOND_FAMILIES) & (again > _REPLICATED * values)
        ]

    def is_structured(self, frame: Frame, residual: np.ndarray) -> bool:
        """Whether a `residual` of the base shows any sign of following the samples' descent."""
        columns = self.columns
        weights = columns.rough_weights((frame.weights * residual)[None])[0] * len(columns.varying)
        given = columns.design, frame, columns.means, weights, residual
        return agreement(*given, halves_of(weights, self.sequence)).z > _SIGN

    def inflation(self, frame: Frame, residuals: np.ndarray, explained: float = 0.0) -> float:
        """The factor on a null variant's statistic, as relatives' `residuals` are alike.

        That is rᵀ Φ r / rᵀ r for the pedigree's kinship Φ, but X's own kinship would add the true
        effects. Multiplying r by a random score scrambles those, and squares each entry of Φ. An
        excess is then taken to be among first-degree relatives. A shortfall is taken to be among
        clones, since more would not hold for a rare variant or a window's minor directions.
        The covariates have `explained` that share of a column's variance.
        """
        scrambled = clear_of_base(frame, residuals * self._random_scores) * frame.weights
        scrambled = scrambled[np.any(scrambled, axis=1)]
        if len(scrambled) < 2:
            return 1.0
        scrambled /= np.linalg.norm(scrambled, axis=1, keepdims=True)
        excess = self._mean_squares(scrambled) / max(1 - explained, _LEAST_LEFT) - 1
        mean, error = float(excess.mean()), excess.std(ddof=1) / np.sqrt(len(excess))
        if mean > 2 * error:
            return 1 + mean / _SIBLINGS
        return float(np.clip(1 + mean + error, _LEAST_LEFT, 1))

    def _mean_squares(self, vectors: np.ndarray) -> np.ndarray:
        """Of each vector's products with the standardised columns."""
        columns, own = self.columns, self.columns.varying
        return len(own) * np.sum(
            (columns.rough_weights(vectors)[:, own] / columns.scales[own]) ** 2, 1
        )
