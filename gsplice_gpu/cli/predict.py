"""`gsplice predict`."""

from __future__ import annotations

import logging
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit

from ..io import load_model
from ..io.output import to_tsv
from ..io.tables.matrix import Matrix
from . import covariates, job
from .sources import open_source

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
        current.finish({"pred.tsv": to_tsv(table)})
