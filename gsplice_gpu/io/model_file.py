"""The model file: plain JSON with a format version. docs/formats.md describes its fields."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from .. import __version__
from .._records import Stored
from ..data.frames import as_pandas
from ..data.slips import refuse_other_order, refuse_outside_training
from ..data.splines import natural_basis
from ..designs.genotypes import Genotypes, as_hard_calls, unfiltered
from ..families.baseline import Baseline
from ..families.family import FAMILIES
from ..fitting.inputs import sample_labels
from ..fitting.prediction import survival_table
from ..fitting.solution import Solution
from .genotypes.sex import SexEffect
from .model_json import as_json, by_field, features_by_field, parsed, records
from .scoring import Score, score
from .tables.covariates import Covariate, encode
from .tables.phenotype import Phenotype
from .tables.text import examples

FORMAT, VERSION = "gsplice-model", 5
VARIANT_FIELDS = ["id", "chrom", "pos", "allele1", "allele2", "repeated_id", "occurrence"]
#: More features are stored as a list for each field, which is under half the size and reads faster.
_MOST_RECORDS = 100_000
_PARAMETERS = [
    "always_include",
    "criterion",
    "cv",
    "dosages",
    "effects",
    "error_rate",
    "fdr",
    "fit_intercept",
    "locus_kb",
    "max_exchange",
    "max_size",
    "mixed",
    "prevalence",
    "ridge",
    "robust",
    "search",
    "size",
    "threshold",
]


class SavedModel(Stored):
    """A model written by `gsplice fit` or `save_model`. `load_model` makes it.

    Attributes
    ----------
    family
        "gaussian", "binomial", "poisson", "cox", "multinomial" or "multitask".
    classes
        The labels of controls and cases, or of all classes; otherwise None.
    responses
        The names of a multitask model's responses, or None.
    intercept
        A float, or an array with one for each class or response.
    features
        DataFrame with a row per variant or feature in the model, and its weights.
    groups
        DataFrame with a row per selected group, most important first.
    path
        DataFrame with a row per fitted size.
    covariates
        The names of the covariates that `predict` needs.
    parameters
        The options it was fitted with.
    heritability
        That of a mixed model, or None.

    Examples
    --------
    >>> X = io.read_plink("gsplice-demo/demo")
    >>> covariates = pd.read_csv("gsplice-demo/demo.covar", sep=" ")
    >>> io.load_model("gsplice-demo/demo.model.json").predict(X, covariates).shape
    (1000,)
    """

    def __init__(self, document: dict[str, Any]) -> None:
        self.family, self.classes = document["family"], document["classes"]
        self.responses, self.parameters = document["responses"], document["parameters"]
        self._event, self._offset = document["event"], document["offset"]
        outputs = {"multinomial": self.classes, "multitask": self.responses}
        shape = (len(outputs[self.family]),) if self.family in outputs else ()
        intercept = np.array(document["intercept"], float).reshape(shape)
        self.intercept: Any = intercept if shape else float(intercept)
        self._baseline = _baseline(document["baseline"]) if self.family == "cox" else None
        self._genotypes = {"genotypes": True, "matrix": False}[document["input"]]
        fields = [*VARIANT_FIELDS, "mean"] if self._genotypes else ["id", "knots"]
        self.heritability, self._trait = document["heritability"], document.get("phenotype")
        fields += ["selected"] * bool(document["background"])
        features = features_by_field(document.pop("features"))
        self._table = pd.DataFrame({name: _column(features[name]) for name in fields}, copy=False)
        self._weights = _weights(features["weights"], shape)
        self._background = _weights(features["background"], ()) if document["background"] else None
        self._sex = document["sex"] and SexEffect(
            *(np.array(document["sex"][k], float) for k in SexEffect._fields)
        )
        self._version = document["stored_version"]
        self.groups, self.path = pd.DataFrame(document["groups"]), pd.DataFrame(document["path"])
        self._coding = [Covariate(c["name"], c["levels"]) for c in document["covariates"]]
        self.covariates = [covariate.name for covariate in self._coding]
        ranges = {c["name"]: c.get("range") for c in document["covariates"]}
        self._ranges = {name: (float(r[0]), float(r[1])) for name, r in ranges.items() if r}
        _check_lengths(self._table, features, document["covariates"])
        listed = [weight for entry in document["covariates"] for weight in entry["weights"]]
        self._covariate_weights = _weights(listed, shape)
        if self.family not in FAMILIES:
            raise ValueError(f"the family {self.family!r} is unknown")
        if not all(
            np.isfinite(own).all()
            for own in (self.intercept, self._weights, self._covariate_weights, *(self._sex or ()))
        ):
            raise ValueError("a weight is not a number")

    @cached_property
    def features(self) -> pd.DataFrame:
        count, table = len(self._table), self._table.infer_objects()
        shape = (count, len(self._weights) // max(count, 1), *self._weights.shape[1:])
        lists = pd.Series(self._weights.reshape(shape).tolist(), dtype=object)
        table.insert(table.shape[1] - ("selected" in table), "weights", lists)
        if self._background is not None:
            table["background"] = pd.Series(self._background.reshape(shape).tolist(), dtype=object)
        return table

    def predict(
        self,
        X: Any,
        covariates: Any = None,
        *,
        max_absent: float = 0.2,
        offset: Any = None,
        extrapolate: bool = False,
    ) -> np.ndarray:
        """The fitted mean of each row, its probabilities, or its log relative hazard.

        The parameters are those of `decision_function`.
        """
        eta = self.decision_function(
            X, covariates, max_absent=max_absent, offset=offset, extrapolate=extrapolate
        )
        return FAMILIES[self.family].mean(eta)

    def predict_survival(
        self,
        X: Any,
        covariates: Any = None,
        *,
        times: Any = None,
        max_absent: float = 0.2,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """For a Cox model, each row's chance of no event up to each of `times`."""
        eta = self.decision_function(X, covariates, max_absent=max_absent, extrapolate=extrapolate)
        return survival_table(self._baseline, eta, times)

    def decision_function(
        self,
        X: Any,
        covariates: Any = None,
        *,
        max_absent: float = 0.2,
        offset: Any = None,
        extrapolate: bool = False,
    ) -> np.ndarray:
        """The linear predictor of each row; NaN where a covariate or matrix entry is missing,
        or too many calls are.

        Parameters
        ----------
        X : Genotypes or DataFrame
            Genotypes have their variants matched here. A DataFrame has the model's features.
        covariates : DataFrame
            The model's covariates, row for row with X.
        max_absent : float
            The largest share of the model's variants, or of its score's variance, that X may lack.
            Absent variants, like missing calls, take their training mean. A sample that lacks a
            larger share of its calls gets NaN.
        offset : array
            For a Poisson model, the logarithm of each row's exposure.
        extrapolate : bool
            Allow covariates far outside their training range.
        """
        if offset is not None and self.family != "poisson":
            raise ValueError(f"Only a Poisson model takes an offset; this one is {self.family}.")
        refuse_other_order(sample_labels(X), covariates=covariates, offset=offset)
        X = X if self._takes_dosages else as_hard_calls(X)
        eta = self._scored(X, covariates, max_absent, extrapolate)[0]
        return eta + (
            0 if offset is None else np.broadcast_to(np.asarray(offset, float), eta.shape)
        )

    @property
    def _takes_dosages(self) -> bool:
        """Unasked, wherever a file has them. Models from before that default do not."""
        return bool(self.parameters.get("dosages"))

    def _scored(
        self, X: Any, covariates: Any, max_absent: float, extrapolate: bool
    ) -> tuple[np.ndarray, Score]:
        """The linear predictor, and the part of it that is from X."""
        covariates = as_pandas(covariates)
        X = as_pandas(X)
        self._require_kind(X)
        frame = (
            pd.DataFrame(index=range(len(X))) if covariates is None else pd.DataFrame(covariates)
        )
        if len(frame) != len(X):
            raise ValueError(f"covariates has {len(frame)} rows but X has {len(X)}.")
        fixed = self.intercept + encode(self._coding, frame) @ self._covariate_weights
        for name, limits in () if extrapolate else self._ranges.items():
            values = frame[name].to_numpy(np.float64, na_value=np.nan)
            refuse_outside_training(values, name, *limits)
        own, of_sex = self._own_part(X, max_absent)
        return (fixed.T + of_sex.T).T + own.values, own

    def _require_kind(self, X: Any) -> None:
        if not isinstance(X, Genotypes if self._genotypes else pd.DataFrame):
            kind = "genotypes" if self._genotypes else "a matrix with named columns"
            raise ValueError(f"The model was fitted on {kind}, and needs the same kind of input.")

    def _own_part(self, X: Any, max_absent: float) -> tuple[Score, np.ndarray]:
        """The score of X, and the effect of its samples' sex."""
        X = unfiltered(X) if self._genotypes and self._version < 5 else X
        X, of_sex = self._sex.on(X) if self._sex else (X, np.zeros(1))
        found = self._table[["id"]].assign(status="matched")
        if self._table.empty:
            own = Score(np.zeros((len(X), *np.shape(self.intercept))), np.ones(len(X)), found)
        elif self._genotypes:
            own = score(self._table, self._weights, X, max_absent, self._version >= 5)
        else:
            own = Score(self._matrix_sum(X), np.ones(len(X)), found)
        return own, of_sex

    def _matrix_sum(self, X: pd.DataFrame) -> np.ndarray:
        names = self._table["id"].tolist()
        if absent := [name for name in names if name not in X.columns]:
            raise ValueError(
                f"The matrix lacks {len(absent)} of the model's features: {examples(absent)}."
            )
        values = X[names].to_numpy(np.float64, na_value=np.nan)
        values = np.where(np.isfinite(values), values, np.nan)
        if self._table["knots"][0] is not None:
            values = natural_basis(values, np.array(self._table["knots"].tolist()))
        return values @ self._weights


def _column(values: Sequence[Any]) -> Any:
    if len(values) and type(values[0]) in (bool, int, float):
        return np.array(values)
    return pd.Series(np.fromiter(values, object), dtype=object, copy=False)


def _weights(listed: Sequence[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.array(listed, float).reshape(len(listed), *shape)


def _baseline(field: dict[str, list[float]]) -> Baseline:
    table = np.array([field["times"], field["log_hazards"]], float)
    if not np.isfinite(table).all() or (np.diff(table) < 0).any():
        raise ValueError("the baseline hazard is not a rising list of numbers")
    return Baseline(*table)


def _check_lengths(
    features: pd.DataFrame, fields: dict[str, Any], covariates: list[dict[str, Any]]
) -> None:
    knots = features["knots"].tolist() if "knots" in features else [None]
    if len(counts := {len(own or ()) for own in knots}) > 1:
        raise ValueError("the features differ in their numbers of knots")
    numbers = features["mean"] if "mean" in features else [own or [0] for own in knots]
    if len(faults := np.argwhere(~np.isfinite(np.array(numbers, float)))):
        raise ValueError(f"the mean or a knot of {features['id'][faults[0, 0]]!r} is not a number")
    needs = [
        (c["name"], len(c["weights"]), Covariate(c["name"], c["levels"]).width) for c in covariates
    ]
    width = max([2, *counts]) - 1
    needs += [(name, given, width) for given, name in fields.get("widths", {}).items()]
    needs.append(("features", len(fields["weights"]), len(features) * width))
    for name, given, count in needs:
        if given != count:
            raise ValueError(f"{name!r} has {given} weights and needs {count}")


def load_model(path: str | os.PathLike[str]) -> SavedModel:
    """Open a PREFIX.model.json. Files written by any earlier release open too.

    Examples
    --------
    >>> io.load_model("gsplice-demo/demo.model.json").covariates
    ['age', 'sex']
    """
    try:
        document = parsed(Path(path))
    except (msgspec.DecodeError, UnicodeError) as error:
        raise ValueError(f"{path} is not a whole model file: {error}.") from error
    if document.get("format") != FORMAT:
        raise ValueError(f"{path} is not a gsplice model file.")
    document["stored_version"] = document.get("version")
    if document.get("version") == 1:
        document |= {"version": 2, "heritability": None, "background": False}
    if document.get("version") == 2:
        document |= {"version": 3} | dict.fromkeys(["responses", "event", "offset", "baseline"])
    if document.get("version") == 3:  # its covariates have no range
        document |= {"version": 4}
    if document.get("version") == 4:
        document |= {"version": 5, "sex": None}
    if document.get("version") != VERSION:
        raise ValueError(
            f"{path} has format version {document.get('version')!r}, and this release reads up to "
            f"{VERSION}. Upgrade gsplice-gpu."
        )
    try:
        return SavedModel(document)
    except (IndexError, KeyError, TypeError, ValueError, msgspec.DecodeError) as error:
        fault = f"it lacks the field {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged: {fault}.") from error


def format_model(
    solution: Solution,
    features: pd.DataFrame,
    groups: pd.DataFrame,
    phenotype: Phenotype,
    coding: Sequence[Covariate],
    options: dict[str, Any],
    ranges: Mapping[str, Sequence[float]],
    sex: SexEffect | None,
) -> bytes:
    """The text of a model file.

    `features` is from `weighted_features`, `groups` describes the selected groups, `options`
    holds the estimator's parameters, and `ranges` the numeric covariates' extremes.
    """
    coefficients, genotypes = solution.predictor, "pos" in features
    if not all(np.isfinite(own).all() for own in coefficients):  # JSON would have null for them
        raise ValueError("The model has weights that are not finite, so it cannot be saved.")
    ends = np.cumsum([covariate.width for covariate in coding], dtype=int)
    weights = np.split(coefficients.covariates, ends)
    fields = [*VARIANT_FIELDS, "mean"] if genotypes else ["id", "knots"]
    fields.append("weights")
    if solution.background is not None:
        features = features.assign(selected=features["groups"].map(bool))
        fields += ["selected", "background"]
    options, baseline = (
        options | {"ridge": solution.ridge, "locus_kb": solution.locus_kb},
        solution.baseline,
    )
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "input": "genotypes" if genotypes else "matrix",
        "phenotype": phenotype.name,
        "family": phenotype.family,
        "classes": phenotype.classes,
        "responses": phenotype.responses,
        "event": phenotype.event,
        "offset": phenotype.offset,
        "heritability": solution.heritability,
        "background": solution.background is not None,
        "intercept": np.asarray(coefficients.intercept).tolist(),
        "baseline": baseline and {name: own.tolist() for name, own in baseline._asdict().items()},
        "covariates": [
            {**covariate._asdict(), "weights": own.tolist(), "range": ranges.get(covariate.name)}
            for covariate, own in zip(coding, weights, strict=False)
        ],
        "sex": sex and {name: np.asarray(own).tolist() for name, own in sex._asdict().items()},
        "features": (by_field if len(features) > _MOST_RECORDS else records)(features[fields]),
        "groups": records(groups),
        "path": records(solution.path),
        "parameters": {name: options[name] for name in _PARAMETERS},
    }
    return as_json(document)
