"""The tables, model file and report of one trait's fit."""

from __future__ import annotations

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..data.wording import Log
from ..fitting.evidence import Fitted
from ..fitting.result import Result
from ..io.model_file import format_model
from ..io.output import Content, as_p_values
from ..io.tables.phenotype import Phenotype
from ..io.weights import scoring_table, weighted_features
from . import evidence
from .cohort import Trait
from .job import Output
from .layout import Layout

log = Log(__name__)

SHOWN = 20  # groups, on the screen
_LEGEND = (
    "size: the group's variants or features. rank: how many of them are linearly independent.\n"
    "importance: the rise in -2 log likelihood without the group. lead: its strongest member.\n"
    "explained: the share of the variance, or deviance, that is lost without it."
)


def write(
    study: Layout,
    phenotype: Phenotype,
    counts: dict[str, str],
    fitted: Fitted,
    seconds: float,
    output: Output,
    cases: float | None = None,
) -> str:
    """Write one trait's files. Returns its groups, as a table for the screen.

    `cases` is their share, if there are controls.
    """
    result, arguments = fitted.result, study.arguments
    _log_choices(result, arguments)
    _log_fit(result, seconds)
    members = evidence.credible(fitted, arguments)
    chosen, tables = result.solution.groups, {}
    summary = result.summary(phenotype.family).drop(columns=["group", "size"])
    groups = pd.concat([study.describe(chosen), summary], axis=1)
    groups["lead"] = study.names(np.asarray(result.solution.leads))
    if study.knots is not None:  # one column of a spline's basis has no effect of its own
        groups[groups.filter(regex="lead_(?!allele)").columns] = np.nan
    tables["groups"] = _inserted(groups, "effect", study.genes(chosen))
    solution, variants = result.solution, study.features
    if study.conditions:
        solution, variants = study.conditions.among_variants(solution, variants)
    solution, sex = study.sex.taken_from(solution) if study.sex else (solution, None)
    features = weighted_features(solution, variants, study.index, study.knots)
    path = result.solution.path.assign(groups=result.solution.path["groups"].map(",".join))
    tables["coef"] = scoring_table(features, phenotype.outputs)
    tables["path"] = path[["size", "loss", "criterion", "groups"]]
    tables["tests"] = _inserted(result.group_tests(), "effect", study.positions)
    if members is not None:
        own = np.array([member.group for member in members], int)
        placed = study.positions.iloc[own].reset_index(drop=True).assign(**study.genes(own))
        sets = fitted.credible_table(members, study.names)
        sets = _inserted(sets, sets.columns[4], placed)
        if study.annotation:
            leads = np.array([member.lead for member in members], int)
            sets = sets.assign(**study.annotation.nearest(leads))
        evidence.log_displaced(tables.setdefault("credible", sets))
    if arguments.variant_tests:
        tables["variants"] = evidence.variant_tests(fitted, cases)
    if baseline := result.solution.baseline:
        hazard = np.exp(baseline.log_hazards)
        columns = {"time": baseline.times, "cumulative_hazard": hazard, "survival": np.exp(-hazard)}
        tables["baseline"] = pd.DataFrame(columns)
    output.record(_printable(tables["groups"], result.settings.effects))
    files: dict[str, Content] = {f"{name}.tsv": table for name, table in tables.items()}
    if (tests := result.solution.lead_tests) and (tiny := groups["lead_p"] < 1e-300).any():
        texts = (
            groups["lead_p"].astype(object).mask(tiny, np.array(as_p_values(tests.log_p), object))
        )
        files["groups.tsv"] = tables["groups"].assign(lead_p=texts)
    options = vars(study.analysis) | vars(result.settings)
    options["dosages"] = arguments.dosages is not False
    files["model.json"] = format_model(
        solution, features, groups, phenotype, study.coding, options, study.ranges, sex
    )
    if arguments.report:
        from .. import report
        from ..plot.loci import around_signals

        context = report.Context(
            phenotype.name, counts, output.warnings, output.lines, phenotype.outputs
        )
        loci = around_signals(fitted, members or [], study.annotation)
        files |= report.render(result, context, tables, study.features, study.knots, loci)
    output.finish(files)
    shown = _printable(tables["groups"][:SHOWN], result.settings.effects)
    return shown + the_rest(len(chosen), output.path("groups.tsv"))


def the_rest(count: int, path: Path) -> str:
    """What follows the first groups of so many on the screen."""
    return f"\n\nThese are the first {SHOWN} of {count:,} groups. All are in {path}." * (
        count > SHOWN
    )


def _inserted(table: pd.DataFrame, before: str, columns: Any) -> pd.DataFrame:
    """With more columns, before the one of that name, or else at the right."""
    names = [*table.columns, before]
    at = names.index(before)
    return table.assign(**dict(columns.items()))[[*names[:at], *columns, *names[at:-1]]]


def summary_row(trait: Trait, result: Result) -> dict[str, Any]:
    """A trait's row in the table of many."""
    phenotype, strongest = trait.phenotype, np.nan_to_num(result.minus_log10_p()).max()
    return {
        "family": phenotype.family,
        "samples": trait.kept.sum(),
        "cases": trait.cases,
        "selected": len(result.labels),
        "explained": result.explained,
        "inflation": result.inflation,
        "minus_log10_p": strongest,
        "groups": ",".join(map(str, result.labels)),
    }


def _log_choices(result: Result, arguments: SimpleNamespace) -> None:
    """What each default came to, and why."""
    settings = result.settings
    if arguments.effects != "auto":
        why = "as asked"
    elif settings.effects == "adaptive":
        why = "the default for genotypes, so a group may act through one variant, a burden or all"
    else:
        why = (
            "the default for a matrix"
            if arguments.matrix and not arguments.map
            else "which is all that this model takes"
        )
    log.info("Effects: %s, %s.", settings.effects, why)
    if result.solution.panel_size:
        why = "as asked" if arguments.mixed is not None else "the default for summary statistics"
    elif (evidence := result.solution.screening) is None:
        asked = arguments.mixed is not None or arguments.grm or arguments.prevalence
        why = "as asked" if asked else "the default for a matrix"
    elif settings.mixed:
        why = f"for relatives or ancestry: {evidence}"
    else:
        why = f"as {evidence}" + ", though chance could give as much" * evidence.present
    log.info("Mixed model: %s, %s.", "yes" if settings.mixed else "no", why)


def _log_fit(result: Result, seconds: float) -> None:
    solution = result.solution
    log.info("%d group[s] selected in %.2f s on %s.", len(result.labels), seconds, result.location)
    for line in filter(None, (result.rate_in_words(), result.fit_in_words())):
        log.info("%s", line)
    log.info("The inflation factor is %.2f.", result.inflation)
    if result.settings.mixed:
        log.info("The heritability is %s.", result.heritability_in_words())
        log.info("Loci: %s.", result.locus_in_words())
        if solution.background is None:
            log.info(
                "The kinship is from a file, so the scoring file, the model and its predictions "
                "hold the groups alone, with no polygenic effect."
            )
        else:
            count = len(solution.background.columns)
            log.info("%d column[ has|s have] a polygenic weight.", count)
    for note in result.cautions:
        log.warning("%s", note)


def _printable(groups: pd.DataFrame, effects: str) -> str:
    if groups.empty:
        return ""
    hidden = ["always_included", *groups.filter(like="lead_"), *["effect"] * (effects == "all")]
    table = groups.drop(columns=hidden).round({"importance": 1})
    table["explained"] = table["explained"].map("{:.1%}".format)
    if "q_value" in table:
        table["q_value"] = table["q_value"].map("{:.2g}".format)
    if "genes" in table:
        table["genes"] = table["genes"].str.replace(r"^((?:[^,]*,){3}).+", r"\1...", regex=True)
    return f"{table.to_string(index=False)}\n\n{_LEGEND}"
