"""The scikit-learn estimators."""

from .classifier import GroupSplicingClassifier
from .regressor import GroupSplicingRegressor
from .selector import GroupSelector

__all__ = ["GroupSelector", "GroupSplicingClassifier", "GroupSplicingRegressor"]
