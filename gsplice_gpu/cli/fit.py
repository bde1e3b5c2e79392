"""`gsplice fit`."""

from __future__ import annotations

import json
import logging
import time
from types import SimpleNamespace
from typing import Any

import click
import numpy as np
import pandas as pd

from .. import __version__, report
from ..analysis import Result
from ..drawing import require_matplotlib
from ..io.model_file import FORMAT, VARIANT_FIELDS, VERSION
from ..io.output import to_tsv
from . import job
from .study import Study, load_study

log = logging.getLogger(__name__)

_PARAMETERS = [
    "always_include",
    "criterion",
    "cv",
    "error_rate",
    "fit_intercept",
    "max_exchange",
    "max_size",
    "ridge",
    "search",
    "size",
    "threshold",
]


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "log") as current:
        if arguments.report:
            require_matplotlib()  # now, not after the fit
        study, started = load_study(arguments), time.perf_counter()
        result = study.analysis.fit(study.data)
        seconds, count = time.perf_counter() - started, len(result.labels)
        log.info("%d groups selected in %.2f s on %s.", count, seconds, result.location)
        for note in result.solution.notes:
            log.warning("%s", note)
        summary = result.summary().drop(columns=["group", "size"])
        groups = pd.concat([study.describe(result.solution.groups), summary], axis=1)
        features, path = _features(study, result), result.solution.path
        path = path.assign(groups=path["groups"].map(",".join))
        outputs = {
            "groups.tsv": to_tsv(groups),
            "coef.tsv": to_tsv(_scoring_table(features)),
            "path.tsv": to_tsv(path[["size", "loss", "criterion", "groups"]]),
            "model.json": _model_file(study, result, groups, features),
        }
        if arguments.report:
            outputs["report.html"] = report.render(
                result,
                report.Context(study.phenotype.name, study.counts, current.warnings, current.lines),
                groups,
                study.features,
                study.knots,
            )
        current.finish(outputs)
    if count and not arguments.quiet:
        click.echo(groups.drop(columns="always_included").round(1).to_string(index=False))


def _features(study: Study, result: Result) -> pd.DataFrame:
    """The features with a coefficient: their description, list of weights and groups."""
    solution, features = result.solution, study.features
    weights = result.coef().reshape(len(features), -1)
    rows = np.flatnonzero(weights.any(axis=1))
    table = features.iloc[rows].assign(weights=weights[rows].tolist())
    owners: dict[int, list[str]] = {}
    for group in solution.groups:
        for row in study.index.members(group):
            owners.setdefault(row, []).append(study.index.labels[group])
    table["groups"] = [owners[row] for row in rows.tolist()]
    if "pos" not in features:
        return table.assign(knots=None if study.knots is None else study.knots[rows].tolist())
    coefficients = solution.coefficients
    table["mean"] = coefficients.means[np.searchsorted(coefficients.columns, rows)]
    namesakes = features[features["id"].isin(table["id"])]
    table["repeated_id"] = namesakes["id"].duplicated(keep=False)
    table["occurrence"] = namesakes.groupby(list(features.columns)).cumcount()
    if unclear := int((table["repeated_id"] | (table["id"] == ".")).sum()):
        log.warning(
            "%d variants of the model have no ID of their own. `gsplice predict` finds them by "
            "position, but `plink2 --score` cannot: set IDs with `plink2 --set-all-var-ids`.",
            unclear,
        )
    return table


def _scoring_table(features: pd.DataFrame) -> pd.DataFrame:
    """ID, effect allele and weight come first, for `plink2 --score FILE 1 2 3 header`."""
    table = features.assign(groups=features["groups"].map(",".join)).explode("weights")
    table = table.rename(
        columns={"allele1": "effect_allele", "allele2": "other_allele", "weights": "weight"}
    )
    first = ["id", "effect_allele", "weight"]
    if "pos" in table:
        return table[[*first, "other_allele", "chrom", "pos", "mean", "groups"]]
    if table["knots"].notna().any():
        table["id"] += "_ns" + (table.groupby(level=0).cumcount() + 1).astype(str)
    return table.assign(effect_allele=None)[[*first, "groups"]]


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _model_file(study: Study, result: Result, groups: pd.DataFrame, features: pd.DataFrame) -> str:
    coefficients, genotypes = result.solution.coefficients, "pos" in features
    ends = np.cumsum([covariate.width for covariate in study.coding], dtype=int)
    weights = np.split(coefficients.covariates, ends)
    fields = [*VARIANT_FIELDS, "mean"] if genotypes else ["id", "knots"]
    options = vars(study.analysis) | vars(result.settings) | {"ridge": result.solution.ridge}
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": __version__,
        "input": "genotypes" if genotypes else "matrix",
        "phenotype": study.phenotype.name,
        "family": study.phenotype.family,
        "classes": study.phenotype.classes,
        "intercept": coefficients.intercept,
        "covariates": [
            {**covariate._asdict(), "weights": own.tolist()}
            for covariate, own in zip(study.coding, weights, strict=False)
        ],
        "features": _records(features[[*fields, "weights"]]),
        "groups": _records(groups),
        "path": _records(result.solution.path),
        "parameters": {name: options[name] for name in _PARAMETERS},
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"
