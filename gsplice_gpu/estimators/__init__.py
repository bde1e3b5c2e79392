"""The scikit-learn estimators."""

from .classifier import GroupSplicingClassifier
from .regressor import GroupSplicingRegressor

__all__ = ["GroupSplicingClassifier", "GroupSplicingRegressor"]
