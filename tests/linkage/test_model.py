"""The LD that a study is taken to have, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gsplice_gpu.backend import HOST
from gsplice_gpu.designs import open_local
from gsplice_gpu.linkage.correlations import Correlations
from gsplice_gpu.linkage.decay import Decay
from gsplice_gpu.linkage.model import Linkage
from tests.support.data import genotypes, imputed
from tests.support.summaries import EACH, N, calls

P = 2 * EACH
PLACES = 1e12 * (np.arange(P) // EACH) + 5000 * (np.arange(P) % EACH)
EVERY = np.arange(P)


def of(values, backend=HOST, places=PLACES):
    return Correlations(open_local(genotypes(values), backend), EVERY, places)


@pytest.mark.parametrize("dosages", [False, True])
def test_correlations_with_missing_calls(dosages, backend, rng):
    values = np.where(rng.random((200, P)) < 0.03, np.nan, calls()[:200, :P])
    values = np.round(127 * values * 0.9) / 127 if dosages else values
    with backend.activate():
        panel = of(values, backend)
        expected, kept = np.corrcoef(imputed(values)[:, panel.columns].T), np.arange(len(panel))
        apart = panel.chromosomes[:, None] != panel.chromosomes
        new, known = kept[5::7], kept[::3]
        found = np.where(apart, 0, expected)[new][:, [*known, *new]]
        np.testing.assert_allclose(panel.between(new, known), found, atol=1e-6)
        np.testing.assert_allclose(panel.within(new[None])[0], expected[new][:, new], atol=1e-6)
        weights = rng.standard_normal(len(new))
        np.testing.assert_allclose(panel.times(new, weights), expected[:, new] @ weights, atol=1e-3)
        for own, stretch, rows in panel.around(new, 1e5):
            np.testing.assert_allclose(rows, expected[own, stretch], atol=1e-4)


@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 1000), size=st.integers(100, 400))
def test_the_matrix_is_definite_and_its_rows_agree_with_it(seed, size):
    rng = np.random.default_rng(seed)
    places = np.sort(1e12 * (EVERY // EACH) + rng.integers(1e6, size=P))
    panel = of(calls()[rng.choice(N, size), :P], places=places)
    linkage = Linkage(panel, Decay(panel), rng.choice([1e3, 2e3, 1e4], len(panel)))
    kept, weights = np.arange(len(panel)), rng.standard_normal(len(panel))
    matrix = linkage.between(kept, kept[:0])
    assert np.linalg.eigvalsh(matrix).min() > 0
    np.testing.assert_allclose(
        linkage.times(kept, weights, slice(None)), matrix @ weights, atol=1e-2
    )


def test_the_taper_lowers_the_error_by_what_is_expected():
    panel, truth = of(calls()[N : N + 200, :P]), np.corrcoef(calls()[:N, :P].T)
    decay, kept, own = Decay(panel), np.arange(len(panel)), np.ix_(panel.columns, panel.columns)
    distances, raw = np.abs(panel.places[:, None] - panel.places), panel.between(kept, kept[:0])
    pairs = (distances > 0) & (distances < 1e10)
    plain, tapered = ((r - truth[own])[pairs] ** 2 for r in (raw, raw * decay.taper(distances)))
    assert tapered.mean() < 0.8 * plain.mean()
    assert tapered.mean() == pytest.approx(decay.errors(distances[pairs]).mean(), rel=0.35)


def test_relatives_count_for_less():
    assert 1 / Decay(of(np.tile(calls()[:150, :P], (3, 1)))).noise == pytest.approx(150, rel=0.15)
