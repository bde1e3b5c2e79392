"""How the working set is cut, against the correlations of the whole design."""

import numpy as np
import pytest

from gsplice_gpu.backend import HOST
from gsplice_gpu.columns import loci
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.designs import open_local
from gsplice_gpu.families.gaussian import Gaussian
from gsplice_gpu.fitting.problem import Problem, Settings
from gsplice_gpu.fitting.setup import set_up
from tests.support.paper import Paper

N = 3000


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(loci, "DIVIDED_FROM", 0)
    monkeypatch.setattr(loci, "BLOCK_COLUMNS", 40)


def empty_search(X, y):
    index = index_groups(2, X.shape[1])
    problem = Problem(open_local(X, HOST), index, Gaussian, y, np.ones(N), np.zeros((N, 0)))
    return set_up(problem, Settings(), lambda _: None).search.loss


def chromosomes(rng, lengths):
    """Columns that are a little correlated within each chromosome."""
    shared = np.repeat(rng.standard_normal((N, len(lengths))), lengths, axis=1)
    return rng.standard_normal(shared.shape) + 0.5 * shared


def test_cuts_fall_between_chromosomes(rng):
    lengths = [20, 18, 22, 20, 24]
    working = empty_search(chromosomes(rng, lengths), rng.standard_normal(N)).working
    working.admit(range(sum(lengths) // 2))
    assert [2 * len(block.groups) for block in working.blocks] == lengths


def test_a_late_copy_joins_two_blocks_into_one_exact_one(rng):
    X, y = chromosomes(rng, [22, 24]), rng.standard_normal(N)
    X[:, 44:46] = X[:, 2:4] + 0.1 * X[:, 44:46]
    search = empty_search(X, y)
    search.working.admit(range(0, 22, 2))
    search.working.admit(range(1, 22, 2))
    assert len(search.working.blocks) == 2
    fit = search.fit((1, 22, 3, 14))
    assert fit.exact
    loss = Paper(X, y, np.arange(46) // 2).loss(fit.groups)
    assert fit.deviance * search.fitter.family.unit**2 / 2 == pytest.approx(loss, rel=1e-9)
