"""The search sees a `Loss`, and nothing else of a study."""

import ast
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg
from sklearn.exceptions import ConvergenceWarning

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu import search as package
from gsplice_gpu.columns.passes import together
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.data.terms import Terms
from gsplice_gpu.search import loop
from gsplice_gpu.search.criteria import Criterion, Dimensions
from gsplice_gpu.search.loss import PathRow, Quadratic
from gsplice_gpu.search.splicing import Splicer
from gsplice_gpu.search.state import Search
from tests.support.traits import linked_calls, standard

N, P = 2000, 400


@dataclass(frozen=True, eq=False)
class Fit:
    groups: tuple
    deviance: float
    coef: np.ndarray


class Correlations:
    """Least squares on single columns, from their correlations alone. It has no samples."""

    floor, logarithmic = 1e-9, True

    def __init__(self, among, with_y, blocks):
        self.among, self.with_y, self.labels, self.members = among, with_y, blocks, []

    def neg2_log_likelihood(self, deviance):
        return N * np.log(deviance)

    def break_even(self, deviance, penalties):
        return -deviance * np.expm1(-penalties / N)

    @property
    def blocks(self):
        return [tuple(j for j in self.members if self.labels[j] == k) for k in set(self.labels)]

    def admit(self, terms, limit=np.inf):
        before, self.members = self.members, list(dict.fromkeys([*self.members, *terms]))
        return before != self.members

    def fit(self, terms, near=None, goal=np.inf):
        if near is not None and near.groups == terms and near.members is self.members:
            return near
        own, coef = list(terms), np.zeros(P)
        coef[own] = np.linalg.solve(self.among[np.ix_(own, own)], self.with_y[own])
        vars(fit := Fit(terms, 1 - coef @ self.with_y, coef))["members"] = self.members
        return fit

    def _gradient(self, fit):
        return self.with_y - self.among @ fit.coef

    def quadratic(self, fit, among=()):
        terms, firsts = np.array(sum(self.blocks, ()), int), np.cumsum([0, *map(len, self.blocks)])
        grams = [self.among[np.ix_(own, own)] for own in map(list, self.blocks)]
        vectors = np.array([[fit.coef[terms]], [self._gradient(fit)[terms]], [0.0 * terms]])
        return Quadratic(terms, np.arange(len(terms) + 1), firsts, grams, 0.0 * terms, vectors)

    def sacrifices(self, fit):
        return np.array(self.members), ((fit.coef + self._gradient(fit)) ** 2)[self.members]

    def best(self, fits, thresholds, count):
        yield from ()
        return np.arange(P)[None], self._gradient(fits[0])[None] ** 2 - thresholds[:, 1:]

    def proxies(self, fit, active, criterion):
        return np.flatnonzero((self.among[list(active)] ** 2 > 0.5).any(axis=0)).tolist()

    def test(self, fit, terms, criterion):
        return np.ones(len(terms))

    def at(self, fit):
        return self

    def path(self, fit, heads, criterion):
        deviances = [self.fit(head).deviance for head in heads]
        values = map(criterion.value, deviances, heads)
        return [PathRow(*row, np.nan) for row in zip(heads, deviances, values, strict=True)]


@pytest.fixture
def study(rng):
    """Four chromosomes that are exactly uncorrelated, so that LD is block-diagonal."""
    parts = [standard(linked_calls(rng, N, P // 4, switch=0.05) + rng.normal(0, 0.1, (N, P // 4)))]
    for _ in range(3):
        new = standard(linked_calls(rng, N, P // 4, switch=0.05) + rng.normal(0, 0.1, (N, P // 4)))
        parts.append(standard(new - (old := np.hstack(parts)) @ linalg.lstsq(old, new)[0]))
    X = np.hstack(parts)
    return X, standard(X[:, 10::40] @ rng.choice([-0.3, 0.3], 10) + rng.standard_normal(N))


def searched(X, y, blocks, kind=Correlations):
    loss = kind(X.T @ X / N, X.T @ y / N, blocks)
    dimensions = Dimensions(Terms.of(index_groups(None, P)), np.ones(P, int), N, N - 1, N - 2)
    criterion = Criterion(loss, dimensions, np.log(P) * np.log(np.log(N)))
    search = Search(loss, Splicer(loss, criterion, (), 2, None), criterion, lambda _: None)
    return together([loop.Loop(search, loss.fit(()), range(P + 1)).run()])[0]


@pytest.mark.filterwarnings("ignore:Inflation")
@pytest.mark.parametrize("count", [1, 4])
def test_correlations_alone_give_the_model_of_the_samples(count, study):
    fit, model = (
        searched(*study, np.arange(P) * count // P),
        GroupSplicingRegressor(criterion="gic"),
    )
    assert set(fit.groups) == set(model.fit(*study).selected_groups_) >= set(range(10, P, 40))
    np.testing.assert_allclose(fit.coef, model.coef_, atol=1e-8)


def test_the_loop_is_bounded_and_warns(study, monkeypatch):
    monkeypatch.setattr(loop, "MOST_TURNS", 1)
    with pytest.warns(ConvergenceWarning, match="The search stopped"):
        assert searched(*study, np.zeros(P, int)).groups


def test_the_search_imports_nothing_that_holds_samples():
    allowed = {"backend", "backend.convergence", "data.terms", "kernels", "kernels.moves"}
    for path in Path(package.__file__).parent.glob("*.py"):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        imported = {n.module for n in nodes if isinstance(n, ast.ImportFrom) and n.level == 2}
        assert imported <= allowed, path


def test_a_term_that_passed_only_beside_a_failing_one_is_tested_again(study):
    class Failing(Correlations):
        def test(self, fit, terms, criterion):
            fails = [term == 10 or (term == 50 and 10 not in fit.groups) for term in terms]
            return 1 - 2.0 * np.logical_and(fails, terms[0] in fit.groups)

    chosen = set(searched(*study, np.zeros(P, int), Failing).groups)
    assert chosen.isdisjoint({10, 50})
    assert chosen >= set(range(90, P, 40))
