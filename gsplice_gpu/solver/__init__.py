"""Group splicing: `selection` chooses among `models`, which are built on `columns`."""

from .engine import Solution, choose_groups, select
from .models.classes import Multinomial
from .models.counts import Poisson
from .models.joint import JointGaussian
from .models.losses import Gaussian, Logistic, Loss
from .models.survival import Cox
from .problem import Problem, Settings

__all__ = [
    "Cox",
    "Gaussian",
    "JointGaussian",
    "Logistic",
    "Loss",
    "Multinomial",
    "Poisson",
    "Problem",
    "Settings",
    "Solution",
    "choose_groups",
    "select",
]
