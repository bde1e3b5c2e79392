"""A linked cohort of any size, built in memory from packed bytes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..backend import HOST
from ..backend.threads import in_parallel, own_threads
from ..designs import open_local
from ..designs.choice import allele_counts
from ..designs.codes import CALLS, cells_per_variant
from ..designs.genotypes import Bed, Genotypes

#: Variants are linked within blocks of this many, and not between them.
BLOCK = 100
_KINDS, _FOUNDERS, _MOSAICS, _SWITCH, _CHROMOSOMES = 40, 24, 500, 0.03, 20
_WORD = 16  # samples, which are copied together
_CAUSAL_SHARE, _MOST_CAUSAL = 0.02, 2000


def _words(rng: np.random.Generator, missing: float) -> np.ndarray:
    """One kind of block, as (variants, words). Each place of a word has every mosaic once."""
    carriers = rng.integers(2, 13, (BLOCK, 1))
    founders = rng.random((BLOCK, _FOUNDERS)).argsort(axis=1) < carriers
    switches = np.cumsum(rng.random((BLOCK, 2 * _MOSAICS)) < _SWITCH, axis=0)
    sources = np.take_along_axis(rng.integers(_FOUNDERS, size=switches.shape), switches % BLOCK, 0)
    copies = np.take_along_axis(founders, sources, 1).reshape(BLOCK, 2, -1).sum(axis=1)
    copies = copies[:, rng.random((_MOSAICS, _WORD)).argsort(axis=0).ravel()]
    copies[rng.random(copies.shape) < missing] = -1
    return np.ascontiguousarray(CALLS.pack(CALLS.encode(copies))).view(np.uint32)


def cohort(n: int, p: int, missing: float = 0.0) -> Genotypes:
    """Unrelated samples, with the share `missing` of their calls lost."""
    rng, cells = np.random.default_rng(0), cells_per_variant(n)
    kinds = [_words(rng, missing) for _ in range(min(_KINDS, p // BLOCK))]
    rows = np.empty((p // BLOCK, BLOCK, cells), np.uint8)

    def fill(start: int, stop: int) -> None:
        for block in range(start, stop):
            drawn = np.random.default_rng([1, block]).integers(_MOSAICS, size=-(-n // _WORD))
            rows[block] = kinds[block % len(kinds)].take(drawn, axis=1).view(np.uint8)[:, :cells]

    in_parallel(fill, len(rows))
    numbers = np.arange(len(rows) * BLOCK)
    chrom = (1 + numbers // BLOCK * _CHROMOSOMES // len(rows)).astype(str)
    variants = pd.DataFrame({"chrom": chrom, "id": numbers.astype(str), "allele1": "A"})
    bed = Bed(rows.reshape(-1, cells), n, len(numbers))
    return Genotypes([bed], pd.DataFrame(index=range(n)), variants)


def polygenic_trait(X: Genotypes) -> np.ndarray:
    """Like height: up to 2,000 variants explain half of its variance."""
    rng, (n, p) = np.random.default_rng(0), X.shape
    causal = X[:, np.sort(rng.choice(p, min(round(_CAUSAL_SHARE * p), _MOST_CAUSAL), False))]
    with own_threads():
        totals, observed = allele_counts(causal)
        effects, design = rng.standard_normal(len(totals)), open_local(causal, HOST)
        genetic = design.combine(np.arange(len(totals)), totals / observed, effects)
    return genetic / genetic.std() + rng.standard_normal(n)
