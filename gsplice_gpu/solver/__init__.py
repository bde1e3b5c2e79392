"""Group splicing: `selection` chooses among `models`, which are built on `columns`."""

from .engine import Solution, choose_groups, select
from .models.losses import Gaussian, Logistic, Loss
from .problem import Problem, Settings

__all__ = [
    "Gaussian",
    "Logistic",
    "Loss",
    "Problem",
    "Settings",
    "Solution",
    "choose_groups",
    "select",
]
