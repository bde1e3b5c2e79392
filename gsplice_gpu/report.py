"""The HTML report of a fit: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import __version__, drawing
from .analysis import Result

_CURVES = 6
_HEADINGS = {"chrom": "Chr", "start": "From (bp)", "end": "To (bp)", "size": "Size", "rank": "Rank"}
_CAUTIONS = (
    "A selected group marks a region that helps to explain the trait. A correlated neighbour may "
    "hold the cause.",
    "The data chose these groups, so the ordinary p-values and intervals of a refit are invalid, "
    "and the fit to these samples overstates the fit to new ones.",
)
_UNRELATED = (
    "Related samples, or population structure that the covariates do not capture, let in more "
    "false groups than the error rate promises. --mixed allows for them.",
)


class Context(NamedTuple):
    """What the fit itself does not know."""

    phenotype: str
    counts: dict[str, str]
    warnings: list[str]
    log: list[str]


def render(
    result: Result,
    context: Context,
    groups: pd.DataFrame,
    features: pd.DataFrame,
    knots: np.ndarray | None,
) -> str:
    """`groups` describes the selected groups; `features` and `knots` the columns of X."""
    title = escape(f"Groups selected for {context.phenotype}")
    scores = partial(drawing.genome, result, features if "pos" in features else None)
    log = escape("\n".join(context.log))
    sections = [
        f"<h1>{title}</h1><p class='lead'>{_lead(result)}</p>",
        _items(context.warnings, "warnings"),
        "<h2>Selected groups</h2>" + _table(groups),
        "<h2>All groups</h2>"
        + _figure(
            [scores],
            "Each point is one group, tested without the others. Red ones were selected, "
            "and carry their row in the table. A "
            "high point is passed over when a selected group explains its signal; a low one can be "
            "selected for what it adds to the rest.",
        ),
        _curves(result, features, knots),
        "<h2>How many groups</h2>"
        + _figure(
            [partial(drawing.criterion, result)], "Lower is better. The red size was chosen."
        ),
        "<h2>Data and settings</h2>" + _facts(result, context),
        "<h2>Before you interpret it</h2>"
        + _items(_CAUTIONS + _UNRELATED * (not result.settings.mixed), ""),
        f"<details><summary>Command and log</summary><pre>{log}</pre></details>",
        f"<footer>gsplice {__version__}, {date.today():%Y-%m-%d}. Method: Zhang, Zhu, Zhu and "
        "Wang, <i>A Splicing Approach to Best Subset of Groups Selection</i>.</footer>",
    ]
    style = files(__package__).joinpath("report.css").read_text("utf-8")
    return (
        "<!doctype html>\n<html lang='en'><head><meta charset='utf-8'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        f"<title>{title}</title><style>{style}</style></head>\n<body>\n"
        + "\n".join(sections)
        + "\n</body></html>\n"
    )


def _lead(result: Result) -> str:
    count, losses = len(result.labels), result.solution.path.set_index("size")["loss"]
    verb = "was" if count == 1 else "were"
    text = f"<b>{count:,} of {len(result.index):,} groups</b> {verb} selected."
    if result.size and losses[0] > 0 and not (result.solution.ridge or result.settings.mixed):
        measure = "deviance" if result.family == "binomial" else "variance"
        left = " left by the covariates and fixed groups" * bool(
            len(result.solution.coefficients.covariates) or result.forced
        )
        share = 1 - losses[result.size] / losses[0]
        text += f" In these samples the model explains {share:.1%} of the {measure}{left}."
    return text


def _items(lines: Any, kind: str) -> str:
    items = "".join(f"<li>{escape(line)}</li>" for line in lines)
    return f"<ul class='{kind}'>{items}</ul>" if items else ""


def _table(groups: pd.DataFrame) -> str:
    if groups.empty:
        return "<p>No group explained enough to be selected.</p>"
    numbers = [name for name in _HEADINGS if name in groups]
    headings = [*(_HEADINGS[name] for name in numbers), "Importance"]
    rows = [
        "<th>#</th><th>Group</th>"
        + "".join(f"<th class='number'>{h}</th>" for h in headings)
        + "<th></th>"
    ]
    for number, row in enumerate(groups.to_dict("records"), 1):
        cells = [*(_cell(row[name]) for name in numbers), f"{row['importance']:,.1f}"]
        share = row["importance"] / (groups["importance"].max() or 1)
        name = escape(row["group"]) + " (always included)" * row["always_included"]
        rows.append(
            f"<td>{number}</td><td>{name}</td>"
            + "".join(f"<td class='number'>{cell}</td>" for cell in cells)
            + f"<td><span class='bar' style='width:{share:.0%}'></span></td>"
        )
    return (
        f"<div class='scroll'><table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table></div>"
        "<p class='note'>Size counts a group's variants or features, and rank its independent "
        "columns. Importance is the rise in −2 log likelihood if it is dropped and the rest "
        "refitted.</p>"
    )


def _cell(value: Any) -> str:
    return "" if pd.isna(value) else escape(value) if isinstance(value, str) else f"{value:,}"


def _curves(result: Result, features: pd.DataFrame, knots: np.ndarray | None) -> str:
    if knots is None or not result.coef().any():
        return ""
    weights = result.coef().reshape(len(knots), -1)
    columns = np.concatenate([result.index.members(group) for group in result.solution.groups])
    rows = pd.unique(columns // weights.shape[1])[:_CURVES]
    panels = [partial(drawing.curve, knots[row], weights[row], features["id"][row]) for row in rows]
    return "<h2>Fitted curves</h2>" + _figure(panels, "The leading features. Dots are knots.")


def _figure(panels: Sequence[Callable[..., object]], caption: str) -> str:
    from matplotlib.figure import Figure

    across = min(len(panels), 3)
    down = -(-len(panels) // across)
    figure, image = Figure((9.5, 3.2 * down), layout="constrained"), io.BytesIO()
    for number, draw in enumerate(panels, 1):
        draw(ax=figure.add_subplot(down, across, number))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(image, format="png", dpi=170)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    picture = f"<img src='{source}' alt='{escape(caption)}'>"
    return f"<figure>{picture}<figcaption>{caption}</figcaption></figure>"


def _facts(result: Result, context: Context) -> str:
    settings = result.settings
    rule = settings.criterion + f", error rate {settings.error_rate:g}" * (
        settings.criterion == "calibrated"
    )
    facts = {
        **context.counts,
        "Model": ("logistic" if result.family == "binomial" else "linear")
        + " mixed model" * settings.mixed
        + f", ridge {result.solution.ridge:g}" * bool(result.solution.ridge),
        "Criterion": rule if settings.size is None else f"none: size fixed at {settings.size}",
        "Inflation": f"{result.inflation:.2f}, where noise gives about 1",
        "Device": result.location,
    }
    if settings.mixed:
        facts["Heritability"] = (
            f"{result.solution.heritability:.3f}"
            + " on the liability scale" * (result.family == "binomial")
            + f"; {result.solution.heritability_left:.3f} with the selected groups in the model"
        )
    return "<dl>" + "".join(f"<dt>{k}</dt><dd>{escape(v)}</dd>" for k, v in facts.items()) + "</dl>"
