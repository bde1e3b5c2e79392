"""`gsplice predict`."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..data.wording import Log
from ..families.family import FAMILIES
from ..io import SavedModel, load_model
from ..io.output import rounded
from ..io.tables.covariates import encode
from ..io.tables.matrix import Matrix
from ..io.tables.phenotype import Phenotype, quantity
from . import covariates, filters, job
from .accuracy import assess
from .phenotypes import Phenotypes, column_anywhere
from .sources import Source, open_source

log = Log(__name__)

_LONG_TABLE = 100_000  # rows, past which writing every digit would take longer than scoring


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "pred.log") as current:
        model = load_model(arguments.model)
        if arguments.dosages is None and not (model._takes_dosages or arguments.bgen):
            arguments.dosages = False
        source = open_source(arguments)
        X, rows = source.X, filters.samples_in_view(arguments, source)
        if isinstance(X, Matrix):
            X = pd.DataFrame(X.values, columns=X.features, copy=False)
        levels, has_offset = dict(model._coding), model.family == "poisson"
        travels = model._genotypes and not FAMILIES[model.family].stacked
        frame = covariates.for_prediction(arguments, source, levels, has_offset, travels)
        X, samples = X if rows.all() else X[rows], source.X.samples[rows]
        ids = samples["iid"].where(samples["iid"] != "", (samples.index + 1).astype(str))
        table: dict[str, Any] = {"FID": samples["fid"].replace("", "0"), "IID": ids}
        if frame is None:
            model._require_kind(X)
            eta, score = None, model._own_part(X, arguments.max_absent)[0]
            log.info(
                "There is a genetic score but no prediction, which needs the covariates %s from "
                "--covar.",
                ", ".join(levels),
            )
        else:
            eta, score = model._scored(X, frame[rows], arguments.max_absent, arguments.extrapolate)
            offset = _offset(arguments, source, model)
            total = eta if offset is None else eta + offset[rows]
            unscored = np.isnan(score.values) & (not isinstance(source.X, Matrix))
            if gaps := int((np.isnan(total) & ~unscored).reshape(len(eta), -1).any(axis=1).sum()):
                log.warning(
                    "%d sample[ has|s have] a missing covariate or feature, and get[s|] NA.", gaps
                )
            table |= _columns(model, total)
        if not isinstance(source.X, Matrix):
            single = {"genetic_score": score.values} if score.values.ndim == 1 else {}
            table |= {**single, "call_rate": score.call_rate}
        outputs = {"pred.tsv": pd.DataFrame(table), "match.tsv": score.table}
        if len(score.table) > _LONG_TABLE:
            for name in score.table.select_dtypes(float):
                score.table[name] = rounded(score.table[name], 4)
        if arguments.pheno or arguments.pheno_name:
            coded = np.zeros((len(X), 0)) if frame is None else encode(model._coding, frame[rows])
            measured = _measured(arguments, source, model, rows)
            outputs["accuracy.tsv"] = assess(eta, score.values, measured, coded)
        current.output.finish(outputs)


def _offset(arguments: SimpleNamespace, source: Source, model: SavedModel) -> np.ndarray | None:
    if arguments.offset_name and model.family != "poisson":
        raise ValueError(f"--offset-name is for a Poisson model, and this one is {model.family}.")
    if not (name := arguments.offset_name or model._offset):
        return None
    try:
        return quantity(column_anywhere(arguments, source, name))
    except LookupError:
        if arguments.offset_name or arguments.pheno or arguments.pheno_name:
            raise
    log.warning("The offset %s is in no file, so predictions are per unit of exposure.", name)
    return None


def _columns(model: SavedModel, eta: np.ndarray) -> dict[str, Any]:
    mean = FAMILIES[model.family].mean(eta)
    if model.family == "multitask":
        return {
            f"prediction_{name}": own for name, own in zip(model.responses, mean.T, strict=True)
        }
    if model.family == "multinomial":
        likeliest = np.array(model.classes, object)[eta.argmax(axis=1)]
        chances = {f"p_{name}": own for name, own in zip(model.classes, mean.T, strict=True)}
        return {"prediction": np.where(np.isnan(eta).any(axis=1), np.nan, likeliest), **chances}
    linear = {"binomial": "log_odds", "poisson": "log_mean"}.get(model.family)
    return {"prediction": mean} | ({linear: eta} if linear else {})


def _measured(
    arguments: SimpleNamespace, source: Source, model: SavedModel, rows: np.ndarray
) -> Phenotype:
    """The phenotype of the samples `rows`, with its classes as the model has them."""
    own = {
        "family": model.family,
        "event_name": arguments.event_name or [model._event] * bool(model._event),
    }
    own |= {"offset_name": arguments.offset_name or model._offset}
    own |= {"pheno_name": arguments.pheno_name or ",".join(model.responses or ())}
    found = Phenotypes(SimpleNamespace(**vars(arguments) | own), source, model._trait)
    phenotype = found.read(found.only("predict"), rows, model.classes)
    phenotype = phenotype._replace(values=phenotype.values[rows])
    if len(phenotype.responses or ()) != len(model.responses or ()):
        raise ValueError(f"--pheno-name needs a column for each of {', '.join(model.responses)}.")
    return phenotype
