"""A sparse kinship's variance ratio, against the whitening of the same kinship given dense."""

import numpy as np
import pytest
from scipy import sparse

from gsplice_gpu import GroupSplicingClassifier as Classifier
from gsplice_gpu import GroupSplicingRegressor as Regressor
from gsplice_gpu.fitting.mixed import given
from tests.support.data import genotypes
from tests.support.mixed import siblings
from tests.support.traits import LAWS, standard

N = 1200
X, PEDIGREE = siblings(np.random.default_rng(2), N, 300, size=4)
PACKED, ROOT = genotypes(X), sparse.csr_array(np.linalg.cholesky(PEDIGREE.toarray()))


@pytest.fixture(autouse=True)
def by_ratio(monkeypatch):
    monkeypatch.setattr(given, "_MOST_WHITENED", 0)


def trait(rng, law, effect=0.4):
    errors = standard(LAWS.get(law, LAWS["normal"])(rng, N))
    y = 1.5 * ROOT @ rng.standard_normal(N) + errors + effect * standard(X[:, [31, 222]]).sum(1)
    return y > 1 if law == "cases" else y


@pytest.mark.parametrize("law", ["normal", "exp(z)", "cases"])
@pytest.mark.slow
def test_it_agrees_with_whitening(law, backend, rng):
    y, age = trait(rng, law, 0.5), rng.normal(50, 9, N)
    kind, weights = Regressor, rng.uniform(0.8, 1.2, N) * (rng.random(N) < 0.95)
    if law == "cases":
        kind, weights = Classifier, None
    exact = kind(5, device="cpu").fit(X, y, weights, age, PEDIGREE.toarray())
    quick = kind(5, device=backend, effects="all").fit(PACKED, y, weights, age, PEDIGREE)
    assert set(quick.selected_groups_) == set(exact.selected_groups_) == {6, 44}
    assert quick.heritability_ == pytest.approx(exact.heritability_, abs=1e-5)
    assert quick.inflation_ == pytest.approx(exact.inflation_, rel=0.15)
    np.testing.assert_allclose(quick.coef_, exact.coef_, atol=1e-3)
    np.testing.assert_allclose(quick.intercept_, exact.intercept_, atol=2e-3)
    np.testing.assert_allclose(*(m.summary()["importance"] for m in (quick, exact)), 0.25)


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.parametrize("law", ["normal", "exp(z)", "cases"])
@pytest.mark.slow
def test_noise_keeps_the_rate_with_common_and_rare_variants(law, rng):
    both = np.hstack([X, rng.binomial(2, 0.002, (N, 200))])
    model = (Classifier if law == "cases" else Regressor)(5)
    fits = (model.fit(both, trait(rng, law, 0), kinship=PEDIGREE) for _ in range(25))
    sizes, inflations = np.transpose([(len(fit.selected_groups_), fit.inflation_) for fit in fits])
    assert np.count_nonzero(sizes) <= 3
    assert 0.8 < inflations.mean() < 1.3  # these rare variants do not run in families


def test_a_constant_trait():
    with pytest.warns(UserWarning, match="y is constant"):
        model = Regressor(5).fit(X, np.full(N, 2.5), kinship=PEDIGREE)
    assert not len(model.selected_groups_)
    np.testing.assert_allclose(model.predict(X), 2.5)
