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
from . import covariates, filters, job
from .accuracy import assess
from .phenotypes import Phenotypes
from .sources import Source, open_source

log = logging.getLogger(__name__)


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "pred.log") as current:
        model, source = load_model(arguments.model), open_source(arguments)
        X, rows = source.X, filters.samples_in_view(arguments, source)
        if isinstance(X, Matrix):
            X = pd.DataFrame(X.values, columns=X.features, copy=False)
        frame = covariates.for_prediction(arguments, source, dict(model._coding))[rows]
        eta = model.decision_function(
            X if rows.all() else X[rows], frame, max_absent=arguments.max_absent
        )
        if gaps := int(np.isnan(eta).sum()):
            log.warning("%d samples have a missing covariate or feature, and get NA.", gaps)
        samples = source.X.samples[rows]
        ids = samples["iid"].where(samples["iid"] != "", (samples.index + 1).astype(str))
        table = pd.DataFrame(
            {"FID": samples["fid"].replace("", "0"), "IID": ids, "prediction": eta}
        )
        if model.family == "binomial":
            table = table.assign(prediction=expit(eta), log_odds=eta)
        outputs = {"pred.tsv": to_tsv(table)}
        if arguments.pheno or arguments.pheno_name:
            measured, coded = (
                _measured(arguments, source, model, rows),
                encode(model._coding, frame),
            )
            outputs["accuracy.tsv"] = to_tsv(assess(eta, measured, coded))
        current.output.finish(outputs)


def _measured(
    arguments: SimpleNamespace, source: Source, model: SavedModel, rows: np.ndarray
) -> Phenotype:
    """The phenotype, with its cases and controls as the model has them."""
    found = Phenotypes(arguments, source, model._trait)
    name = found.only("predict")
    phenotype = interpret(found.column(name)[rows], model.family, from_fam=found.from_fam(name))
    ours = tuple(label.lower() for label in model.classes or ())
    if phenotype.classes == ours[::-1]:
        log.info("The model has these the other way round, and its coding is used.")
        return phenotype._replace(values=1 - phenotype.values)
    return phenotype
