"""What is to be fitted, and how."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..columns.basis import Basis, Frame, frame_of
from ..data.arguments import check_choice, check_count
from ..data.groups import GroupIndex
from ..data.terms import ALL, Forms
from ..data.wording import option
from ..designs.base import Columns
from ..families.family import Family
from ..null.model import NullModel
from ..null.variances import Variances

CRITERIA = ("calibrated", "gic", "bic", "ebic", "cv")
EFFECTS = ("auto", "all", "sparse", "burden", "adaptive")
_USUAL_WORKING_SET, _MOST_AT_ONCE = 2000, 8


@dataclass(frozen=True)
class Problem:
    """The data. On the host: y (n, …) as the family takes it, weights (n,) and covariates (n, c).

    Attributes
    ----------
    null : the null model, if it is not one of independent samples.
    fold : for cross-validation, where a fold is more than other weights. It takes the training
        and test weights, and gives the fold's problem and test weights.
    forms : those that a group may take.
    counts : whether the columns are allele counts.
    places : for genotypes, each variant's position along the whole genome.
    whitened : whether the rows are transformed, so that any intercept is among the covariates.
    """

    design: Columns
    index: GroupIndex
    family: type[Family]
    y: np.ndarray
    weights: np.ndarray
    covariates: np.ndarray
    forced: tuple[int, ...] = ()
    null: NullModel | None = None
    variances: Variances | None = None
    fold: Callable[[np.ndarray, np.ndarray], tuple[Problem, np.ndarray]] | None = None
    forms: Forms = (ALL,)
    counts: bool = False
    places: np.ndarray | None = None
    whitened: bool = False

    @property
    def sequence(self) -> np.ndarray | None:
        """For genotypes, each variant's number in the order of `places`."""
        return None if self.places is None else np.argsort(np.argsort(self.places, kind="stable"))

    def frame(self, intercept: bool, ridge: float = 0.0) -> tuple[Frame, Basis]:
        return frame_of(
            self.design, self.weights, self.covariates, intercept and not self.whitened, ridge
        )

    def fits_at_once(self, most: int = _MOST_AT_ONCE) -> int:
        """How many folds or half-samples may run in step, within a quarter of the free memory."""
        n, p = self.design.shape
        rows = self.covariates.shape[1] + min(p, _USUAL_WORKING_SET)
        each = self.index.factor_bytes + 8 * n * rows + 64 * p
        limit = self.design.backend.limit()
        return int(np.clip((np.inf if limit is None else limit.spare) / (4 * each), 1, most))


@dataclass(frozen=True)
class Settings:
    """The estimators' parameters, checked, and a few that only this package sets.

    Attributes
    ----------
    paper : follow the paper to the letter: least loss at each size, no exact gains, no early stop.
    min_size : the smallest size that may be returned.
    start : for a fixed size, the groups to start from.
    screened : stop with a `ConfoundedError` if the samples need a mixed model. It is what
        ``mixed="auto"`` becomes for genotypes.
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
    robust: bool = True
    mixed: Any = False
    effects: str = "all"
    screened: bool = False
    locus_kb: float = 1000.0
    prevalence: float | None = None
    fdr: float | None = None

    @property
    def literal(self) -> bool:
        """Whether the options name one of the paper's algorithms, in place of the search."""
        named = self.threshold == "paper" or self.max_exchange == 0 or self.search == "golden"
        return self.paper or named

    @property
    def guarded(self) -> bool:
        """Whether `robust` applies."""
        chosen = self.criterion == "calibrated" and self.size is None
        return bool(self.robust) and chosen and not self.paper

    def for_evidence(self) -> Settings:
        """The settings under which a fitted model's groups are weighed: with no ridge or limit."""
        kept = ("fit_intercept", "verbose", "robust", "mixed", "effects")
        return Settings(**{name: getattr(self, name) for name in kept})

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic):  # CuPy and JSON take only Python's own numbers
                object.__setattr__(self, name, value.item())
        for name in ("size", "max_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        check_count("max_exchange", self.max_exchange)
        check_count("min_size", self.min_size)
        check_choice("search", self.search, ("sequential", "golden"))
        check_choice("criterion", self.criterion, CRITERIA[:-1] if self.paper else CRITERIA)
        check_choice("threshold", self.threshold, ("auto", "paper"))
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        check_choice("robust", self.robust, (True, False))
        check_choice("mixed", self.mixed, ("auto", True, False))
        check_choice("effects", self.effects, EFFECTS)
        if self.effects not in ("auto", "all") and self.literal:
            raise ValueError(
                f"{option('effects', self.effects)} needs the usual search. The paper's algorithms "
                f"({option('search', 'golden')}, {option('threshold', 'paper')}, "
                f"{option('max_exchange', 0)}) take whole groups only."
            )
        for name in ("error_rate", "prevalence", "fdr"):
            value = getattr(self, name)
            unset = value is None and name != "error_rate"
            if not (unset or (isinstance(value, Real) and 0 < float(value) < 1)):
                raise ValueError(f"{option(name)} must lie between 0 and 1; got {value!r}.")
        if not (isinstance(self.locus_kb, Real) and self.locus_kb >= 0):
            raise ValueError(
                f"{option('locus_kb')} must be a number from 0 up; got {self.locus_kb!r}."
            )
        if self.prevalence is not None:
            if self.mixed is False:
                raise ValueError(
                    f"{option('prevalence')} is for a mixed model's heritability: leave out "
                    f"{option('mixed', False)}."
                )
            object.__setattr__(self, "mixed", True)
        if self.ridge == "cv":
            if self.criterion not in ("calibrated", "cv"):
                raise ValueError(
                    f"{option('ridge', 'cv')} is tuned together with the size, by "
                    f"cross-validation: leave out {option('criterion', self.criterion)}."
                )
            object.__setattr__(self, "criterion", "cv")
        elif not (isinstance(self.ridge, Real) and 0 <= float(self.ridge) < np.inf):
            raise ValueError(
                f"{option('ridge')} must be a number from 0 up, or 'cv'; got {self.ridge!r}."
            )
        if self.fdr and (self.criterion != "calibrated" or self.size is not None or self.literal):
            raise ValueError(
                f"{option('fdr')} is a criterion of the usual search. Leave out {option('size')}, "
                f"{option('criterion')} and the options of the paper's algorithms."
            )
        if self.criterion == "cv" and self.search == "golden":
            raise ValueError(
                f"{option('criterion', 'cv')} scores whole paths: use "
                f"{option('search', 'sequential')}."
            )
        for name in ("size", "min_size"):
            value = getattr(self, name)
            if value is not None and self.max_size is not None and value > self.max_size:
                raise ValueError(
                    f"{option(name, value)} is above {option('max_size', self.max_size)}; "
                    "change one."
                )
