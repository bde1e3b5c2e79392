"""The solver's parts, assembled for a plain problem."""

from types import SimpleNamespace

import numpy as np

from gsplice_gpu.backend import HOST
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.designs import open_local
from gsplice_gpu.families.gaussian import Gaussian
from gsplice_gpu.fitting import setup
from gsplice_gpu.fitting.problem import Problem, Settings
from gsplice_gpu.fitting.setup import set_up
from gsplice_gpu.null.draws import Draws


def search_on(X, y, groups, backend=HOST):
    index, n = index_groups(groups, X.shape[1]), len(y)
    problem = Problem(open_local(X, backend), index, Gaussian, y, np.ones(n), np.zeros((n, 0)))
    search = set_up(problem, Settings(), lambda _: None).search
    search.loss.working.admit(range(len(index)))
    return search


def draws_for(n):
    """For tests of a null model alone. The samples keep their order."""
    rising = np.arange(n, dtype=float)
    scan = SimpleNamespace(means=np.zeros(1), spreads=np.ones(1), first_products=np.ones(1))
    return Draws(open_local(rising[:, None], HOST), lambda: (scan, rising))


def sample_order(X, y, family=Gaussian):
    """The rows in the order that folds and half-samples are drawn from."""
    n, index = len(y), index_groups(None, X.shape[1])
    problem = Problem(open_local(X, HOST), index, family, y, np.ones(n), np.zeros((n, 0)))
    return setup.draws_for(problem).order(np.ones(n, bool))
