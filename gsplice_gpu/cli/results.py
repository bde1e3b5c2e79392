"""The tables, model file and report of one trait's fit."""

from __future__ import annotations

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..data.wording import Log
from ..families.family import FAMILIES
from ..fitting.engine import TooManyColumnsError
from ..fitting.result import Fitted, Result, credible_table
from ..inference.credible_sets import CredibleMember
from ..io.model_file import format_model
from ..io.output import Content
from ..io.tables.phenotype import Phenotype
from ..io.weights import scoring_table, weighted_features
from .cohort import Trait
from .job import Output
from .layout import Layout

log = Log(__name__)

LEVEL = 0.95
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
) -> str:
    """Write one trait's files. Returns its groups, as a table for the screen."""
    result, arguments = fitted.result, study.arguments
    _log_choices(result, arguments)
    _log_fit(result, seconds)
    members = _credible(fitted, arguments) if not FAMILIES[result.family].stacked else None
    chosen, tables = result.solution.groups, {}
    summary = result.summary().drop(columns=["group", "size"])
    groups = pd.concat([study.describe(chosen), summary], axis=1)
    groups["lead"] = study.names(np.asarray(result.solution.leads))
    if study.knots is not None:  # one column of a spline's basis has no effect of its own
        groups[["lead_effect", "lead_se", "lead_p"]] = np.nan
    tables["groups"] = _inserted(groups, "effect", study.genes(study.index, chosen))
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
        placed = (
            study.positions.iloc[own].reset_index(drop=True).assign(**study.genes(study.index, own))
        )
        tables["credible"] = _inserted(
            credible_table(members, result, study.names), "signal_lead", placed
        )
    if baseline := result.solution.baseline:
        hazard = np.exp(baseline.log_hazards)
        columns = {"time": baseline.times, "cumulative_hazard": hazard, "survival": np.exp(-hazard)}
        tables["baseline"] = pd.DataFrame(columns)
    output.record(_printable(tables["groups"], result.settings.effects))
    files: dict[str, Content] = {f"{name}.tsv": table for name, table in tables.items()}
    files["groups.tsv"] = tables["groups"].assign(lead_p=_p_values(result, groups["lead_p"]))
    options = vars(study.analysis) | vars(result.settings)
    options["dosages"] = arguments.dosages is not False
    files["model.json"] = format_model(
        solution, features, groups, phenotype, study.coding, options, study.ranges, sex
    )
    if arguments.report:
        from .. import report

        context = report.Context(
            phenotype.name, counts, output.warnings, output.lines, phenotype.outputs
        )
        files["report.html"] = report.render(result, context, tables, study.features, study.knots)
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


def _p_values(result: Result, values: pd.Series) -> list[Any]:
    """The leads', with text like 3.1e-812 for those that a float cannot hold."""
    logs = result.solution.lead_tests.log_p / np.log(10) if result.solution.lead_tests else values
    return [
        f"{10 ** (own % 1):.6g}e{own // 1:.0f}" if value < 1e-300 else value
        for value, own in zip(values, logs, strict=True)
    ]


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
    if fit := result.fit_in_words():
        log.info("%s", fit)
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


def _credible(fitted: Fitted, arguments: SimpleNamespace) -> list[CredibleMember] | None:
    if not (arguments.credible_sets or arguments.report):
        return None
    try:
        members = fitted.credible_members(LEVEL)
    except (TooManyColumnsError, MemoryError) as error:
        if arguments.credible_sets:
            raise
        log.warning("The report has no credible sets. %s", error)
        return None
    count = len({(member.signal, member.signal_lead) for member in members})
    kind = (
        "group[s]"
        if fitted.result.settings.effects in ("all", "burden")
        else "variant[s] or group[s]"
    )
    log.info(f"%d credible set[s] at %g%% hold[s|] %d {kind}.", count, 100 * LEVEL, len(members))
    return members


def _printable(groups: pd.DataFrame, effects: str) -> str:
    if groups.empty:
        return ""
    hidden = ["always_included", *groups.filter(like="lead_"), *["effect"] * (effects == "all")]
    table = groups.drop(columns=hidden).round({"importance": 1})
    table["explained"] = table["explained"].map("{:.1%}".format)
    if "genes" in table:
        table["genes"] = table["genes"].str.replace(r"^((?:[^,]*,){3}).+", r"\1...", regex=True)
    return f"{table.to_string(index=False)}\n\n{_LEGEND}"
