"""The scikit-learn estimators."""

from .classifier import GroupSplicingClassifier
from .cox import GroupSplicingCox
from .multitask import MultiTaskGroupSplicing
from .poisson import GroupSplicingPoisson
from .regressor import GroupSplicingRegressor
from .selector import GroupSelector

__all__ = [
    "GroupSelector",
    "GroupSplicingClassifier",
    "GroupSplicingCox",
    "GroupSplicingPoisson",
    "GroupSplicingRegressor",
    "MultiTaskGroupSplicing",
]
