"""Group splicing: search (sizes) -> splicing (exchanges) -> working set."""

from .engine import Solution, select
from .losses import Gaussian, Logistic, Loss
from .problem import Problem, Settings

__all__ = ["Gaussian", "Logistic", "Loss", "Problem", "Settings", "Solution", "select"]
