"""Families, and a mixed model fitted the plain slow way."""

import numpy as np
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import expit

from tests.support.traits import linked_calls, standard


def siblings(rng, n, p, size=8, switch=0.02):
    """Calls for families of `size` full siblings, and their expected kinship."""
    family = np.arange(n) // size
    parents = linked_calls(rng, 2 * (family[-1] + 1), p, founders=40, switch=0.3)
    first = rng.random(parents.shape) < 0.5
    haplotypes = np.stack([(parents == 2) | ((parents == 1) & side) for side in (first, ~first)])
    calls = np.zeros((n, p))
    for parent in (2 * family, 2 * family + 1):
        strand = (rng.integers(2, size=(n, 1)) + np.cumsum(rng.random((n, p)) < switch, axis=1)) % 2
        calls += haplotypes[strand, parent[:, None], np.arange(p)]
    members = sparse.csr_array((np.ones(n), (np.arange(n), family)))
    return calls, sparse.csr_array((members @ members.T + sparse.eye_array(n)) / 2)


def kinship_of(X):
    Z = standard(X[:, X.std(axis=0) > 1e-9])
    return Z @ Z.T / Z.shape[1]


def polygenic(rng, X, errors, share=0.4):
    """A trait in which every varying column has a small effect."""
    varying = X[:, X.std(axis=0) > 0]
    genetic = standard(varying @ (rng.standard_normal(varying.shape[1]) / varying.std(axis=0)))
    return np.sqrt(share) * genetic + np.sqrt(1 - share) * standard(errors)


def gls(V, columns, y):
    """The coefficients of least norm, and V⁻¹ times the residual."""
    root = np.linalg.cholesky(V)
    coef = np.linalg.lstsq(np.linalg.solve(root, columns), np.linalg.solve(root, y), 1e-10)[0]
    return coef, np.linalg.solve(V, y - columns @ coef)


def reml(K, columns, y, precisions=None, known_scale=False):
    """τ and V = τ K + 1 / precisions, from the likelihood of the contrasts that `columns` leave."""
    errors = np.diag(np.ones(len(y)) if precisions is None else 1 / precisions)
    contrasts = np.linalg.svd(columns)[0][:, np.linalg.matrix_rank(columns) :]
    K_, errors_, y_ = contrasts.T @ K @ contrasts, contrasts.T @ errors @ contrasts, y @ contrasts

    def misfit(share):
        V = share / (1 - share) * K_ + errors_
        squares = y_ @ np.linalg.solve(V, y_)
        return np.linalg.slogdet(V)[1] + (squares if known_scale else len(y_) * np.log(squares))

    share = minimize_scalar(misfit, bounds=(0, 0.999), options={"xatol": 1e-8}).x
    return share / (1 - share), share / (1 - share) * K + errors


def pql(K, columns, y):
    """τ, the fixed effects and the linear predictor of a logistic mixed model."""
    eta = np.zeros(len(y))
    for _ in range(15):
        weights = expit(eta) * expit(-eta)
        response = eta + (y - expit(eta)) / weights
        ratio, V = reml(K, columns, response, weights, known_scale=True)
        coef, solved = gls(V, columns, response)
        eta = columns @ coef + ratio * K @ solved
    return ratio, coef, eta


def populations(rng, n, p, fst=0.03):
    """Unlinked calls for two populations, which are the halves of the sample."""
    shared = rng.uniform(0.1, 0.9, p)
    own = rng.beta(shared * (1 / fst - 1), (1 - shared) * (1 / fst - 1), (2, p))
    return 1.0 * rng.binomial(2, own[2 * np.arange(n) // n])
