"""The report's sections, in order."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import date
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import __version__
from ..data.terms import SPARSE
from ..families.family import FAMILIES
from ..fitting.result import Result
from ..plot import drawing
from ..plot.loci import Locus
from . import tables
from .figures import figure, pdf
from .loci import KEY, svg

_CURVES = _LEADING = 6
_CAUTIONS = (
    "A selected group marks a region that helps to explain the trait. A correlated neighbour may "
    "hold the cause.",
    "The data chose these groups, so the ordinary p-values and intervals of a refit are invalid, "
    "and the fit to these samples overstates the fit to new ones. The p-values on this page are "
    "of tests made before selection, and are valid.",
)
_UNRELATED = (
    "Related samples, or population structure that the covariates do not capture, let in more "
    "false groups than the error rate promises."
)
_PANEL = (
    "The panel's LD stands in for the study's. A weak signal beside a strong one may be missed, "
    "and a credible set can hold only variants that both files have."
)


class Context(NamedTuple):
    """What the fit itself does not know."""

    phenotype: str
    counts: dict[str, str]
    warnings: list[str]
    log: list[str]
    outputs: Sequence[str] | None = None


def render(
    result: Result,
    context: Context,
    results: dict[str, pd.DataFrame],
    features: pd.DataFrame,
    knots: np.ndarray | None,
    loci: Sequence[Locus],
) -> dict[str, str | bytes]:
    """The page and its figures, by the ends of their names.

    `results` has the result tables by name; `features` and `knots` describe X's columns.
    """
    title = escape(f"Groups selected for {context.phenotype}")
    scores = partial(drawing.genome, result, features if "pos" in features else None)
    own_tests = results["tests"]["minus_log10_p"].to_numpy()[result.solution.groups]
    log = escape("\n".join(context.log))
    unrelated = _UNRELATED + " --mixed allows for them." * (FAMILIES[result.family].mixed)
    further = (
        (_PANEL,) if result.solution.panel_size else (unrelated,) * (not result.settings.mixed)
    )
    sections = [
        f"<h1>{title}</h1><p class='lead'>{_lead(result)}</p>",
        _items(context.warnings, "warnings"),
        figure(
            [scores],
            "Each point is one group, tested without the others. The dashed line is the "
            f"significance level, {result.settings.error_rate:g} over the number of groups. Red "
            "points were selected, and the first carry their number in the table. A high point is "
            "passed over when a selected group explains its signal, and a low one can be selected "
            "for what it adds to the rest.",
        ),
        "<h2>Selected groups</h2>" + tables.selected(results["groups"], own_tests, result),
        _signals(result, results.get("credible"), loci),
        _curves(result, features, knots, context.outputs),
        "<h2>Checks</h2>"
        + figure(
            [qq := partial(drawing.qq, result), partial(drawing.criterion, result)],
            "The QQ plot compares all groups' p-values with those of noise, which stay near the "
            "shaded band. Points that leave it early suggest relatedness, population structure or "
            "very many small effects. In the plot of the criterion, lower is better, and the red "
            "point is the chosen model.",
            across=2,
        ),
        "<h2>Data and settings</h2>" + _facts(result, context),
        "<h2>Before you interpret it</h2>" + _items(_CAUTIONS + further, ""),
        f"<details><summary>Command and log</summary><pre>{log}</pre></details>",
        f"<footer>gsplice {__version__}, {date.today():%Y-%m-%d}. Method: Zhang, Zhu, Zhu and "
        "Wang, <i>A Splicing Approach to Best Subset of Groups Selection</i>.</footer>",
    ]
    style = files(__package__).joinpath("page.css").read_text("utf-8")
    figures = {"manhattan.pdf": pdf([scores], 7.2, 3), "qq.pdf": pdf([qq], 3.5, 3.5)}
    if loci:
        panels = [partial(drawing.locus, own) for own in loci[:_LEADING]]
        figures["loci.pdf"] = pdf(panels, 7.2, 3.8)
    page = (
        "<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        f"<title>{title}</title><style>{style}</style></head>\n<body>\n"
        + "\n".join(sections)
        + "\n</body></html>\n"
    )
    return {"report.html": page, **figures}


def _lead(result: Result) -> str:
    count = len(result.labels)
    verb = "was" if count == 1 else "were"
    text = f"<b>{count:,} of {len(result.index):,} groups</b> {verb} selected."
    return f"{text} {result.rate_in_words()} {escape(result.fit_in_words())}"


def _items(lines: Any, kind: str) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<ul class='{kind}'>{items}</ul>" if items else ""


def _signals(result: Result, members: pd.DataFrame | None, loci: Sequence[Locus]) -> str:
    if members is None or members.empty:
        return ""
    order, cards = list(map(str, result.labels.tolist())), []
    for at, own in enumerate(tables.each_set(members)):
        signal = own[0]["signal"]
        number = order.index(str(signal))
        heading, sparse = (
            f"{number + 1}. {signal}",
            np.asarray(result.solution.forms)[number] == SPARSE,
        )
        heading += f" · {loci[at].lead}" if loci and loci[at].lead != signal else ""
        cards.append(
            f"<details{' open' * (at < _LEADING)}><summary>{escape(heading)}</summary>"
            f"{svg(loci[at]) if loci else ''}{tables.credible(own, sparse)}</details>"
        )
    return (
        "<h2>What carries each signal</h2><p>A neighbour in linkage disequilibrium, or any "
        "correlated group, may explain a signal as well as the selected one does. If the signal is "
        "real, its <i>credible set</i> holds what carries it with 95% probability. Those "
        "probabilities allow for the other signals."
        + (
            " The plots have each variant's own test, which does not. A group is marked at its "
            f"lead.</p>{KEY}"
        )
        * bool(loci)
        + f"<div class='signals'>{''.join(cards)}</div>"
    )


def _curves(
    result: Result, features: pd.DataFrame, knots: np.ndarray | None, outputs: Sequence[str] | None
) -> str:
    if knots is None or not result.coef().any():
        return ""
    weights = result.by_feature(len(knots))
    columns = np.concatenate([result.index.members(group) for group in result.solution.groups])
    rows = pd.unique(columns // weights.shape[1])[:_CURVES]
    panels = [
        partial(drawing.curve, knots[row], weights[row], features["id"][row], outputs)
        for row in rows
    ]
    caption = "The leading features. Dotted lines mark the spline's knots."
    return "<h2>Fitted curves</h2>" + figure(panels, caption, across=min(len(panels), 3))


def _facts(result: Result, context: Context) -> str:
    settings = result.settings
    rule = settings.criterion + f", error rate {settings.error_rate:g}" * (
        settings.criterion == "calibrated"
    )
    rule = f"false-discovery rate {settings.fdr:g}" if settings.fdr else rule
    facts = {
        **context.counts,
        "Model": FAMILIES[result.family].title
        + (
            ", of summary statistics"
            if result.solution.panel_size
            else " mixed model" * settings.mixed
        )
        + f", ridge {result.solution.ridge:g}" * bool(result.solution.ridge),
        "Criterion": rule if settings.size is None else f"none: size fixed at {settings.size}",
        **({} if settings.effects == "all" else {"Effects": settings.effects}),
        "Inflation factor": f"{result.inflation:.2f}, where noise gives about 1",
        "Device": result.location,
    }
    if settings.mixed:
        facts |= {"Heritability": result.heritability_in_words(), "Loci": result.locus_in_words()}
    return "<dl>" + "".join(f"<dt>{k}</dt><dd>{escape(v)}</dd>" for k, v in facts.items()) + "</dl>"
