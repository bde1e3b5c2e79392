"""The solver's parts, assembled for a plain problem."""

import numpy as np

from gsplice_gpu.backend import HOST
from gsplice_gpu.data.groups import index_groups
from gsplice_gpu.designs import open_local
from gsplice_gpu.families.gaussian import Gaussian
from gsplice_gpu.fitting.problem import Problem, Settings
from gsplice_gpu.fitting.setup import set_up


def search_on(X, y, groups, backend=HOST):
    index, n = index_groups(groups, X.shape[1]), len(y)
    problem = Problem(open_local(X, backend), index, Gaussian, y, np.ones(n), np.zeros((n, 0)))
    search = set_up(problem, Settings(), lambda _: None).search
    search.working.admit(range(len(index)))
    return search
