"""`gsplice fit`."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd

from ..analysis import Result, credible_table
from ..io.annotations.grouping import regions_of
from ..io.annotations.overlaps import overlapping_genes
from ..io.model_file import format_model
from ..io.output import to_tsv
from ..io.weights import scoring_table, weighted_features
from ..solver.engine import TooManyColumnsError
from ..solver.evidence.stand_ins import StandIn
from . import job
from .study import Study, load_study

log = logging.getLogger(__name__)

LEVEL = 0.95
_LEGEND = (
    "size: the group's variants or features. rank: how many of them are linearly independent.\n"
    "importance: the rise in -2 log likelihood without the group. lead: its strongest member.\n"
    "explained: the share of the variance, or deviance, that is lost without it."
)


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "log") as current:
        if arguments.report:
            from .. import drawing, report

            drawing.require_matplotlib()  # now, not after the fit
        if arguments.annotate and arguments.matrix:
            raise ValueError("--annotate needs the positions of genotypes; a matrix has none.")
        study = load_study(arguments)
        genes: Callable[..., dict[str, list[str]]] = _no_genes
        if arguments.annotate:
            regions = regions_of([(arguments.annotate, ())], study.features)
            genes = overlapping_genes(study.features, regions, by_span=not arguments.gene_sets)
        started = time.perf_counter()
        with study.analysis.fitted(study.data) as (result, stand_ins):
            _log_fit(result, time.perf_counter() - started)
            members = _credible(stand_ins, arguments)
        chosen, tables = result.solution.groups, {}
        summary = result.summary().drop(columns=["group", "size"])
        groups = pd.concat([study.describe(chosen), summary], axis=1)
        groups["lead"] = study.names(np.asarray(result.solution.leads))
        tables["groups"] = groups.assign(**genes(study.index, chosen))
        features = weighted_features(result.solution, study.features, study.index, study.knots)
        path = result.solution.path.assign(groups=result.solution.path["groups"].map(",".join))
        tables["coef"] = scoring_table(features)
        tables["path"] = path[["size", "loss", "criterion", "groups"]]
        tables["tests"] = _placed(result.group_tests(), study, np.arange(len(study.index)))
        if members is not None:
            own = np.array([member.group for member in members], int)
            leads = study.names([member.lead for member in members])
            sets = _placed(credible_table(members, result.index, leads), study, own)
            tables["credible"] = sets.assign(**genes(study.index, own))
        shown = _printable(tables["groups"])
        current.record(shown)
        outputs = {f"{name}.tsv": to_tsv(table) for name, table in tables.items()}
        options = vars(study.analysis) | vars(result.settings)
        outputs["model.json"] = format_model(
            result.solution, features, groups, study.phenotype, study.coding, options
        )
        if arguments.report:
            context = report.Context(
                study.phenotype.name, study.counts, current.warnings, current.lines
            )
            outputs["report.html"] = report.render(
                result, context, tables, study.features, study.knots
            )
        current.finish(outputs)
    if shown and not arguments.quiet:
        click.echo(shown)


def _no_genes(*_: object) -> dict[str, list[str]]:
    return {}


def _log_fit(result: Result, seconds: float) -> None:
    solution = result.solution
    log.info("%d groups selected in %.2f s on %s.", len(result.labels), seconds, result.location)
    if fit := result.fit_in_words():
        log.info("%s", fit)
    log.info("The inflation factor is %.2f.", result.inflation)
    if result.settings.mixed:
        log.info(
            "The heritability%s is %.3f; with the selected groups in the model it is %.3f.",
            " on the liability scale" * (result.family == "binomial"),
            *(solution.heritability, solution.heritability_left),
        )
        if solution.background is None:
            log.info(
                "The kinship is from a file, so the scoring file, the model and its predictions "
                "hold the groups alone, with no background."
            )
        else:
            count = len(solution.background.columns)
            log.info("The kinship is from %d columns, and each has a background weight.", count)
    for note in result.cautions:
        log.warning("%s", note)


def _credible(
    stand_ins: Callable[[float], list[StandIn]], arguments: SimpleNamespace
) -> list[StandIn] | None:
    if not (arguments.credible_sets or arguments.report):
        return None
    try:
        members = stand_ins(LEVEL)
    except (TooManyColumnsError, MemoryError) as error:
        if arguments.credible_sets:
            raise
        log.warning("The report has no credible sets. %s", error)
        return None
    count = len({member.signal for member in members})
    log.info("%d credible sets at %g%% hold %d groups.", count, 100 * LEVEL, len(members))
    return members


def _placed(table: pd.DataFrame, study: Study, groups: np.ndarray) -> pd.DataFrame:
    """A table with a row for each of `groups`, and their positions at its right."""
    return pd.concat([table, study.describe(groups).drop(columns=["group", "size"])], axis=1)


def _printable(groups: pd.DataFrame) -> str:
    if groups.empty:
        return ""
    table = groups.drop(columns="always_included").round({"importance": 1})
    table["explained"] = table["explained"].map("{:.1%}".format)
    if "genes" in table:
        table["genes"] = table["genes"].str.replace(r"^((?:[^,]*,){3}).+", r"\1...", regex=True)
    return f"{table.to_string(index=False)}\n\n{_LEGEND}"
