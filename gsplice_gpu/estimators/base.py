"""What the estimators share."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from textwrap import dedent, indent
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .._records import Stored
from ..backend import backend_of
from ..data import slips
from ..data.arguments import check_choice
from ..data.frames import as_pandas
from ..designs.genotypes import Genotypes, as_first_released, as_hard_calls, declines_dosages
from ..families.family import Family
from ..families.multinomial import Multinomial
from ..families.poisson import Poisson
from ..fitting.analysis import Analysis
from ..fitting.inputs import (
    Data,
    WithCovariates,
    apart,
    as_covariates,
    as_matrix,
    numeric_covariates,
    sample_labels,
)
from ..fitting.prediction import check_finite, linear_predictor
from ..fitting.result import Result
from ..io.genotypes.sex import SexEffect, Sexes
from ..io.weights import model_variants
from .defaults import refuse_codes, splines_of, usual_groups, without_spline_tests

PARAMETERS = """
    Parameters
    ----------
    groups : None, int, array of labels, or mapping
        None makes windows of 20 variants for genotypes, and otherwise a group of each column or
        spline, labelled by name if X has names. An int makes consecutive blocks of that size.
        An array has a hashable label for each column, in any order; a Series
        indexed by X's column names is matched by name. A mapping gives each label's column indices
        or names, which may overlap and may leave columns out.
    size : int, optional
        Select this many groups, by least loss. That favours wide groups; with unequal sizes, prefer
        `max_size`. By default the criterion chooses.
    max_size : int, optional
        The most groups to select. `path_` then has a row for every size up to this. You get a
        warning if the best size equals it.
    search : {"sequential", "golden"}
        The usual search, or the paper's golden-section search, which cannot be combined with "cv".
    criterion : {"calibrated", "gic", "bic", "ebic", "cv"}
        What chooses the number of groups. "calibrated" keeps false groups within `error_rate`.
    error_rate : float
        The family-wise error rate: the chance of selecting any group that has no effect.
    max_exchange : int
        The most groups that are swapped in and out in one step. 0 is forward selection.
    threshold : {"auto", "paper"}
        How much a swap must improve the fit: at all, or by the paper's threshold.
    ridge : float or "cv"
        Adds ``ridge / 2 * ‖β‖²`` to the mean loss, with β on standardised columns. Covariates are
        not penalised. "cv" tunes it with the size, and implies ``criterion="cv"``.
    always_include : labels, optional
        Groups that are in every model. They do not count toward `size` or `max_size`.
    fit_intercept : bool
        Whether the model has an intercept.
    cv : int, splitter, or list of (train, test) rows
        The folds for ``criterion="cv"``. An int gives shuffled folds, stratified for classes and
        the same at every call. For families, pass ``list(GroupKFold().split(y, y, families))``.
    device : {"auto", "cpu", "cuda", "cuda:N"}
        "auto" uses a GPU if there is one, and X is large enough to gain by it.
    verbose : bool
        Show a progress bar.
    robust : bool
        Keep the error rate for skewed, heavy-tailed or tied errors, overdispersed counts and rare
        variants. With `size` or another criterion, it affects only p-values and credible sets.
        It also keeps a few wild values of y from ruling the coefficients.
    mixed : "auto" or bool
        Fit a mixed model, with a polygenic effect. The kinship comes from the columns of X, unless
        `fit` is given one. Not for several classes or responses. "auto" fits one to genotypes
        where relatives or ancestry would let false groups in, and refuses those two there.
    effects : {"auto", "all", "sparse", "burden", "adaptive"}
        What a selected group gets: a coefficient for every column; for only the columns that pay
        for themselves; for a weighted count of its rare minor alleles; or whichever suits it best.
        "auto" is "adaptive" for genotypes. It is "all" for other matrices, the paper's algorithms,
        and several classes or responses, which take nothing else.
    missing_values : {"auto", "none"}
        "auto" refuses values of y or a covariate that look like codes for no answer, such as -999.
        "none" says that they are real.
    extrapolate : bool
        Predict even for covariates far outside their training range, which is otherwise refused.
    locus_kb : float
        In a mixed model of genotypes, a group must act beyond the polygenic effect of all variants
        further away than this. A distance longer than the chromosome leaves the chromosome out.
    prevalence : float, optional
        For cases and controls, the population's share of cases. It implies `mixed`, and puts the
        heritability on the liability scale.
    fdr : float, optional
        Limit the expected share of false signals to this, in place of the chance of any. `summary`
        then has each group's q-value, and whether it passes at `error_rate` too.

    Attributes
    ----------
    selected_groups_ : NumPy array
        The labels, most important first.
    coef_, intercept_, covariate_coef_ : float64
        In your units and column order, and in X's namespace. Redundant columns share their effect,
        and constant ones get 0. With several classes or responses, each has a first axis for them.
    coef_names_ : NumPy array or None
        For a data frame, the name of each entry of `coef_`, such as ``site=north`` for a dummy.
        Only differences between one column's dummies have meaning.
    path_ : DataFrame
        A row for each fitted size: size, groups, loss and criterion. The loss is RSS / 2n, or half
        the mean deviance, plus any ridge penalty.
    ridge_ : float
        The penalty used.
    effects_, mixed_ : str and bool
        What the fit used.
    device_ : str
        Where the fit ran.
    inflation_ : float
        The median group's marginal score over what noise would give, like the genomic-control λ.
    heritability_, heritability_se_ : float or None
        With a mixed model, the polygenic effect's share of the variance before any selection, and
        its standard error. It is on the linear predictor's scale, unless `prevalence` is given.
    locus_kb_ : float or None
        With a kinship from X, the distance that was left out around each locus. It is 0 if X has no
        positions, and below `locus_kb` if a locus would be over a third of X.
    background_coef_ : array or None
        With a kinship from X, each column's polygenic weight. `predict` adds it to `coef_`, and
        `intercept_` covers both.
"""


def documented(summary: str, example: str, attributes: str = "") -> str:
    """An estimator's docstring, around the shared `PARAMETERS`."""
    lines = indent(dedent(example).strip(), " " * 4)
    return f"{summary}\n{PARAMETERS}{attributes}\n    Examples\n    --------\n{lines}\n"


def _variants(X: Any, columns: np.ndarray) -> list[list[str]]:
    """The ID and counted allele of some columns, if X knows them."""
    if not isinstance(X, Genotypes):
        return []
    return X.variants[["id", "allele1"]].iloc[columns].to_numpy().tolist()


def require_estimator(estimator: Any, argument: str) -> None:
    if not isinstance(estimator, GroupSplicing):
        raise TypeError(
            f"{argument} must be a GroupSplicingRegressor or another of this package's models; got "
            f"{type(estimator).__name__}. Apply any transformer to X first."
        )


class GroupSplicing(Stored, BaseEstimator):
    _family: ClassVar[type[Family]]
    _sex: SexEffect | None

    def __init__(
        self,
        groups: Any = None,
        *,
        size: int | None = None,
        max_size: int | None = None,
        search: str = "sequential",
        criterion: str = "calibrated",
        error_rate: float = 0.05,
        max_exchange: int = 2,
        threshold: str = "auto",
        ridge: float | str = 0.0,
        always_include: Any = None,
        fit_intercept: bool = True,
        cv: Any = 5,
        device: str = "auto",
        verbose: bool = False,
        robust: bool = True,
        mixed: bool | str = "auto",
        effects: str = "auto",
        missing_values: str = "auto",
        extrapolate: bool = False,
        locus_kb: float = 1000.0,
        prevalence: float | None = None,
        fdr: float | None = None,
    ) -> None:
        self.groups = groups
        self.size = size
        self.max_size = max_size
        self.search = search
        self.criterion = criterion
        self.error_rate = error_rate
        self.max_exchange = max_exchange
        self.threshold = threshold
        self.ridge = ridge
        self.always_include = always_include
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.device = device
        self.verbose = verbose
        self.robust = robust
        self.mixed = mixed
        self.effects = effects
        self.missing_values = missing_values
        self.extrapolate = extrapolate
        self.locus_kb = locus_kb
        self.prevalence = prevalence
        self.fdr = fdr

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check(self, X: Any, y: Any, *more: Any) -> Data:
        return Data.check(X, y, *more)

    def _encode(self, data: Data) -> tuple[Data, dict[str, Any]]:
        """The data with y as numbers, and the fitted attributes that describe the coding."""
        raise NotImplementedError

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, covariates: Any = None, kinship: Any = None
    ) -> Self:
        """Select groups of the columns of X and fit them.

        `covariates` (n, c) are in every model, unpenalised; in a data frame they may be
        categorical. `sample_weight` (n,) weights the loss; its scale has no effect, and rows of
        weight 0 are as if deleted. `kinship` (n, n), dense or sparse and in the order of X's rows,
        implies `mixed`; predictions then leave the polygenic effect out.
        """
        return self._fit(X, y, sample_weight, covariates, kinship)

    def _fit(
        self, X: Any, y: Any, weights: Any, covariates: Any, kinship: Any, offset: Any = None
    ) -> Self:
        X, covariates = apart(X, covariates)
        analysis, data, coding = self._prepared(X, y, weights, covariates, kinship, offset=offset)
        result = analysis.fit(data)
        solution = without_spline_tests(result.solution, data, coding["_splines"])
        if coding["_sex"]:
            solution, coding["_sex"] = coding["_sex"].taken_from(solution)
        return self._take(replace(result, solution=solution), X, y, covariates, data, coding)

    def _take(
        self, result: Result, X: Any, y: Any, covariates: Any, data: Data, coding: dict[str, Any]
    ) -> Self:
        """Nothing is set before here, so a failed fit leaves an earlier one whole."""
        validate_data(self, X if isinstance(X, pd.DataFrame) else data.X, skip_check_array=True)
        for name, value in coding.items():
            setattr(self, name, value)
        like_input, coefficients = backend_of(X).upload, result.solution.predictor
        self._result, self._variants = result, _variants(X, coefficients.columns)
        self._covariate_names = covariates.columns if isinstance(covariates, pd.DataFrame) else None
        used = data.covariates[data.weights > 0, : len(coefficients.covariates)]
        columns = numeric_covariates(self._covariate_names, used, data.covariate_dummies)
        self._covariate_ranges = {
            name: [float(values.min()), float(values.max())] for name, values in columns.items()
        }
        self._takes_dosages, self._from_earlier_files = not declines_dosages(X), False
        self._trait = str(getattr(y, "name", None) or "y")
        self._responses = [str(name) for name in getattr(as_pandas(y), "columns", ())]
        self._features = model_variants(X, result.solution, result.index)
        self._dummies, self._covariate_dummies = data.dummies, data.covariate_dummies
        self.selected_groups_, self.device_ = result.labels, result.location
        self.coef_, self.intercept_ = like_input(result.coef().T), coefficients.intercept
        self.covariate_coef_ = like_input(coefficients.covariates.T.copy())
        self.path_, self.ridge_ = result.solution.path, result.solution.ridge
        self.inflation_ = result.inflation
        self.heritability_, background = result.solution.heritability, result.solution.background
        self.background_coef_ = background and like_input(background.spread(result.n_columns))
        result.warn(stacklevel=4)
        return self

    @property
    def effects_(self) -> str:
        check_is_fitted(self)
        return self._result.settings.effects

    @property
    def mixed_(self) -> bool:
        check_is_fitted(self)
        return bool(self._result.settings.mixed)

    @property
    def heritability_se_(self) -> float | None:
        check_is_fitted(self)
        return self._result.solution.heritability_error

    @property
    def locus_kb_(self) -> float | None:
        check_is_fitted(self)
        return self._result.solution.locus_kb

    @property
    def coef_names_(self) -> np.ndarray | None:
        check_is_fitted(self)
        names = getattr(self, "feature_names_in_", None)
        if names is None or self._dummies is None:
            return names
        return np.array(self._dummies.names(names), object)

    def _linear_predictor(self, X: Any, covariates: Any, **paired: Any) -> np.ndarray:
        """`paired` are the caller's other arguments that have a row for each of X."""
        X, covariates = apart(X, covariates)
        matrix, coefficients = self._same_columns(X), self._result.solution.predictor
        check_finite(matrix, self._result.index.columns)
        values = self._covariates(covariates, matrix.shape[0])
        slips.refuse_other_order(sample_labels(X), covariates=covariates, **paired)
        columns = numeric_covariates(self._covariate_names, values, self._covariate_dummies)
        for name, limits in () if self.extrapolate else self._covariate_ranges.items():
            slips.refuse_outside_training(columns[name], name, *limits)
        matrix, of_sex = self._sex.on(matrix) if self._sex else (matrix, np.zeros(()))
        return (linear_predictor(coefficients, matrix, values).T + of_sex.T).T

    @staticmethod
    def _like(X: Any) -> Callable[[np.ndarray], Any]:
        """The way from a NumPy array to the namespace of X."""
        return backend_of(X.X if isinstance(X, WithCovariates) else X).upload

    def _same_columns(self, X: Any) -> Any:
        """X as a matrix, once it is known to have the training columns."""
        check_is_fitted(self)
        if isinstance(X, pd.DataFrame):  # first, so that reordered columns are called that
            validate_data(self, X, reset=False, skip_check_array=True)
        matrix = as_matrix(X if self._takes_dosages else as_hard_calls(X), self._dummies)
        if self._from_earlier_files and isinstance(X, Genotypes) and self._variants:
            X = matrix = as_first_released(matrix, self.n_features_in_)
        if not isinstance(X, pd.DataFrame):
            validate_data(self, matrix, reset=False, skip_check_array=True)
        variants = _variants(X, self._result.solution.predictor.columns)
        if variants and self._variants and variants != self._variants:
            pairs = zip(variants, self._variants, strict=True)
            new, old = next((new, old) for new, old in pairs if new != old)
            raise ValueError(
                f"X has the variant and allele {new} where the model has {old}. Subset X to the "
                "training variants, or use `gsplice predict`, which aligns them."
            )
        return matrix

    def _covariates(self, covariates: Any, n: int) -> np.ndarray:
        names = self._covariate_names
        named = isinstance(covariates, pd.DataFrame)
        if named and names is not None and not covariates.columns.equals(names):
            absent = [name for name in names if name not in covariates.columns]
            if absent:
                raise ValueError(f"covariates lacks {absent}, which the model was fitted with.")
            covariates = covariates[names]
        values, wanted = (
            as_covariates(covariates, n, self._covariate_dummies),
            len(self._result.solution.coefficients.covariates),
        )
        if values.shape[1] != wanted:
            raise ValueError(
                f"The model was fitted with {wanted} covariates but got {values.shape[1]}. Pass "
                "the same columns as `covariates`. For cross_val_score or GridSearchCV, pass "
                "with_covariates(X, covariates) as X."
            )
        return values

    def summary(self) -> pd.DataFrame:
        """One row per selected group, most important first.

        The columns are group, size (its number of columns), rank, importance (the rise in
        −2 log likelihood if it is dropped and the rest refitted), always_included, lead (the
        column that explains most) and explained (the share of the variance that only it explains).
        Then come effect (all, sparse or burden), and the lead's own test beside the covariates:
        lead_allele and lead_frequency (for genotypes), lead_effect, lead_se and lead_p. lead_lower
        and lead_upper bound its 95% interval: that of lead_odds_ratio, lead_hazard_ratio or
        lead_rate_ratio, where the family has one. With `fdr`, q_value and strict follow.
        """
        check_is_fitted(self)
        return self._result.summary()

    def group_tests(self) -> pd.DataFrame:
        """Every group's marginal test, beside the covariates but no other group.

        The columns are group, size, rank, statistic, p_value, selected and minus_log10_p. These
        tests come before selection, so they are valid; a refit's p-values are not. With other
        `effects` than "all", the p-value allows for every form that was tried, and a last column,
        effect, has the strongest.
        """
        check_is_fitted(self)
        if self._result.solution.tests is None:
            warnings.warn(
                "This fit is from an earlier release, so its p-values assume normal errors and a "
                "large sample. Fit it again for calibrated ones.",
                UserWarning,
                stacklevel=2,
            )
        return self._result.group_tests()

    def _prepared(
        self,
        X: Any,
        y: Any,
        weights: Any,
        covariates: Any,
        kinship: Any,
        *,
        offset: Any = None,
        **changes: Any,
    ) -> tuple[Analysis, Data, dict[str, Any]]:
        """This estimator's analysis, the arguments of `fit` as its data, and their coding."""
        parameters = self.get_params(deep=False) | changes
        analysis = Analysis.from_parameters(self._family, parameters)
        check_choice("missing_values", self.missing_values, ("auto", "none"))
        if offset is not None and self._family is not Poisson:
            raise ValueError("Only GroupSplicingPoisson takes an offset.")
        X, covariates = apart(X, covariates)
        given = self._check(X, y, weights, covariates, kinship)
        data, coding = self._encode(given, *[offset] * (offset is not None))
        paired = {"sample_weight": weights, "covariates": covariates, "kinship": kinship}
        slips.refuse_other_order(sample_labels(X), y=y, **paired, offset=offset)
        if self.missing_values == "auto":
            refuse_codes(given, getattr(covariates, "columns", None))
        used = given.y[given.weights > 0]
        if used.dtype.kind in "biuf" and (used == used[0]).all():
            note = "y is constant, so there is nothing to explain, and no group can be selected."
            warnings.warn(note, UserWarning, stacklevel=4)
        coding = coding | {"_splines": splines_of(data), "_sex": None}
        if isinstance(X, Genotypes) and (sexes := Sexes.of(X)).apply_to(X, data.y):
            values, coding["_sex"] = sexes.added_to(data.covariates)
            data = replace(data, X=sexes.masked(X), covariates=values)
        if analysis.groups is None:
            analysis = replace(analysis, groups=usual_groups(data, coding["_splines"]))
        if len(coding.get("classes_", ())) > 2:
            analysis = replace(analysis, family=Multinomial)
        return analysis, data, coding
