"""`gsplice predict`."""

from __future__ import annotations

import logging
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit

from ..io import SavedModel, load_model
from ..io.output import to_tsv
from ..io.tables.covariates import encode
from ..io.tables.matrix import Matrix
from ..io.tables.phenotype import Phenotype, interpret
from . import covariates, job
from .accuracy import assess
from .sources import Source, open_source, phenotype_column

log = logging.getLogger(__name__)


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "pred.log") as current:
        model, source = load_model(arguments.model), open_source(arguments)
        X = source.X
        if isinstance(X, Matrix):
            X = pd.DataFrame(X.values, columns=X.features, copy=False)
        frame = covariates.for_prediction(arguments, source, dict(model._coding))
        eta = model.decision_function(X, frame, max_absent=arguments.max_absent)
        if gaps := int(np.isnan(eta).sum()):
            log.warning("%d samples have a missing covariate or feature, and get NA.", gaps)
        samples = source.X.samples
        ids = samples["iid"].where(samples["iid"] != "", (samples.index + 1).astype(str))
        table = pd.DataFrame(
            {"FID": samples["fid"].replace("", "0"), "IID": ids, "prediction": eta}
        )
        if model.family == "binomial":
            table = table.assign(prediction=expit(eta), log_odds=eta)
        outputs = {"pred.tsv": to_tsv(table)}
        if arguments.pheno or arguments.pheno_name:
            measured, coded = _measured(arguments, source, model), encode(model._coding, frame)
            outputs["accuracy.tsv"] = to_tsv(assess(eta, measured, coded))
        current.finish(outputs)


def _measured(arguments: SimpleNamespace, source: Source, model: SavedModel) -> Phenotype:
    """The phenotype, with its cases and controls as the model has them."""
    column, from_fam = phenotype_column(arguments, source, model._trait)
    phenotype = interpret(column, model.family, from_fam=from_fam)
    ours = tuple(label.lower() for label in model.classes or ())
    if phenotype.classes == ours[::-1]:
        log.info("The model has these the other way round, and its coding is used.")
        return phenotype._replace(values=1 - phenotype.values)
    return phenotype
