"""`gsplice fit`."""

from __future__ import annotations

import logging
import time
from types import SimpleNamespace

import click
import pandas as pd

from ..analysis import Result
from ..io.model_file import format_model
from ..io.output import to_tsv
from ..io.weights import scoring_table, weighted_features
from . import job
from .study import load_study

log = logging.getLogger(__name__)


def _log_background(result: Result) -> None:
    solution = result.solution
    log.info(
        "The heritability%s is %.3f; with the selected groups in the model it is %.3f.",
        " on the liability scale" * (result.family == "binomial"),
        *(solution.heritability, solution.heritability_left),
    )
    if solution.background is None:
        log.info(
            "The kinship is from a file, so the scoring file, the model and its predictions hold "
            "the groups alone, with no background."
        )
    else:
        count = len(solution.background.columns)
        log.info("The kinship is from %d columns, and each has a background weight.", count)


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "log") as current:
        if arguments.report:
            from .. import drawing, report

            drawing.require_matplotlib()  # now, not after the fit
        study, started = load_study(arguments), time.perf_counter()
        result = study.analysis.fit(study.data)
        seconds, count = time.perf_counter() - started, len(result.labels)
        log.info("%d groups selected in %.2f s on %s.", count, seconds, result.location)
        log.info("The inflation factor is %.2f.", result.inflation)
        if result.settings.mixed:
            _log_background(result)
        for note in result.cautions:
            log.warning("%s", note)
        summary = result.summary().drop(columns=["group", "size"])
        groups = pd.concat([study.describe(result.solution.groups), summary], axis=1)
        features = weighted_features(result.solution, study.features, study.index, study.knots)
        path = result.solution.path.assign(groups=result.solution.path["groups"].map(",".join))
        options = vars(study.analysis) | vars(result.settings)
        outputs = {
            "groups.tsv": to_tsv(groups),
            "coef.tsv": to_tsv(scoring_table(features)),
            "path.tsv": to_tsv(path[["size", "loss", "criterion", "groups"]]),
            "model.json": format_model(
                result.solution, features, groups, study.phenotype, study.coding, options
            ),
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
