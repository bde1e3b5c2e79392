"""The compiled panel at ragged sizes, against dense products."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gsplice_gpu.backend import HOST
from gsplice_gpu.designs.base import Weighting
from gsplice_gpu.designs.codes import CALLS, DOSAGES
from gsplice_gpu.designs.crosses import Pair
from gsplice_gpu.designs.panel import NumbaPanel
from tests.support.data import imputed, random_calls, random_dosages


@given(
    st.integers(2, 70) | st.sampled_from([255, 256, 257, 4097, 8200, 33_000]),
    st.integers(1, 70),
    st.sampled_from([0, 0.02, 0.9]),
    st.sampled_from(["equal", "subset", "unequal"]),
    st.booleans(),
)
def test_products_of_a_panel(compiled, n, p, missing, weighting, dosages):
    rng = np.random.default_rng(n * p)
    calls, known = (
        (random_dosages if dosages else random_calls)(rng, n, p, missing),
        rng.integers(p),
    )
    weights = {"equal": np.ones(n), "subset": rng.random(n) < 0.7, "unequal": rng.random(n)}[
        weighting
    ]
    weights[0] = 1
    weights = weights / weights.sum()
    means = weights @ imputed(calls, weights)
    Z = np.nan_to_num(calls - means).T
    codes = np.array([3, 2, 0, 1])[np.nan_to_num(calls, nan=3).astype(int)]
    rows = DOSAGES.pack(DOSAGES.encode(calls.T)) if dosages else CALLS.pack(codes.T)
    pair = Pair(np.arange(known, p), np.arange(known))
    panel = NumbaPanel(Weighting(HOST, weights, Z[:0])).extended(rows, means)
    np.testing.assert_allclose(
        np.hstack(next(panel.cross([pair]))),
        (Z[known:] * weights) @ Z.T,
        atol=1e-12,
    )
    places = rng.permutation(p)[: 1 + p // 2]
    for count in (1, 5):
        coef, vectors = rng.standard_normal((count, len(places))), rng.standard_normal((count, n))
        np.testing.assert_allclose(panel.combine(places, coef), coef @ Z[places], atol=1e-12)
        np.testing.assert_allclose(
            panel.products(places, vectors), Z[places] @ vectors.T, atol=1e-9
        )
