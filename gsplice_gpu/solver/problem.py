"""What is to be fitted, and how."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..designs.base import Columns
from ..groups import GroupIndex
from .models.losses import Loss

CRITERIA = ("calibrated", "gic", "bic", "ebic", "cv")


@dataclass(frozen=True)
class Problem:
    """The data: y (n,), weights (n,) on any scale, and covariates (n, c) are on the host."""

    design: Columns
    index: GroupIndex
    loss: Loss
    y: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    forced: tuple[int, ...] = ()


@dataclass(frozen=True)
class Settings:
    """The estimators' parameters, checked, and three that only the paper's functions set.

    Attributes
    ----------
    paper : follow the paper to the letter: least loss at each size, no exact gains, no early stop.
    min_size : the smallest size that may be returned.
    start : for a fixed size, the groups to start from.
    """

    size: int | None = None
    max_size: int | None = None
    search: str = "sequential"
    criterion: str = "calibrated"
    error_rate: float = 0.05
    max_exchange: int = 2
    threshold: str = "auto"
    ridge: Any = 0.0
    fit_intercept: bool = True
    verbose: bool = False
    paper: bool = False
    min_size: int = 0
    start: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        for name in ("size", "max_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("max_exchange", self.max_exchange)
        check_count("min_size", self.min_size)
        check_choice("search", self.search, ("sequential", "golden"))
        check_choice("criterion", self.criterion, CRITERIA[:-1] if self.paper else CRITERIA)
        check_choice("threshold", self.threshold, ("auto", "paper"))
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        if not (isinstance(self.error_rate, Real) and 0 < self.error_rate < 1):
            raise ValueError(f"error_rate must lie between 0 and 1; got {self.error_rate!r}.")
        if self.ridge == "cv":
            if self.criterion != "cv":
                raise ValueError("ridge='cv' is tuned together with the size: set criterion='cv'.")
        elif not (isinstance(self.ridge, Real) and 0 <= float(self.ridge) < np.inf):
            raise ValueError(f"ridge must be a number from 0 up, or 'cv'; got {self.ridge!r}.")
        if self.criterion == "cv" and self.search == "golden":
            raise ValueError("criterion='cv' scores whole paths: use search='sequential'.")
        for name in ("size", "min_size"):
            value = getattr(self, name)
            if value is not None and self.max_size is not None and value > self.max_size:
                raise ValueError(f"{name}={value} is above max_size={self.max_size}; change one.")


def check_count(name: str, value: Any, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up; got {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
