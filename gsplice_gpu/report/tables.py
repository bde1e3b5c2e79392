"""The report's tables. Columns of the class "wide" are left out on a phone."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from html import escape
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from ..fitting.result import Result

_GENES_SHOWN, _MEMBERS_SHOWN, _GROUPS_SHOWN = 6, 5, 20
_FORMS = (
    " A sparse group acts through one variant or a few, a burden through a count of its rare "
    "alleles, and any other through all its variants."
)


def _html(columns: Sequence[tuple[str, str]], rows: Iterable[Sequence[str]]) -> str:
    """`columns` has each one's heading and class. A row ends with a note, which goes under it."""

    def line(tag: str, cells: Iterable[str]) -> str:
        kinds = (f" class='{kind}'" if kind else "" for _, kind in columns)
        pairs = zip(kinds, cells, strict=True)
        return "<tr>" + "".join(f"<{tag}{kind}>{cell}</{tag}>" for kind, cell in pairs) + "</tr>"

    note = f"<tr class='under'><td></td><td colspan='{len(columns) - 1}'>{{}}</td></tr>"
    body = "".join(line("td", row[:-1]) + note.format(row[-1]) * bool(row[-1]) for row in rows)
    return f"<table>{line('th', (heading for heading, _ in columns))}{body}</table>"


def _p_value(minus_log10: float) -> str:
    if np.isnan(minus_log10):
        return ""
    if minus_log10 < 3:
        return f"{10**-minus_log10:.2g}"
    digit, shift = f"{10 ** (np.ceil(minus_log10) - minus_log10):.0e}".split("e")
    return f"{digit}e{int(shift) - int(np.ceil(minus_log10))}"


def _note(row: dict[Any, Any]) -> str:
    """A group's position, its lead with that variant's own test, and its genes."""
    notes = [f"lead {row['lead']}"] if row["lead"] != row["group"] else []
    if not pd.isna(row.get("lead_effect")):
        allele = (
            ""
            if pd.isna(row["lead_allele"])
            else f"{row['lead_allele']} at {100 * row['lead_frequency']:.3g}%, "
        )
        name = next((key for key in row if key.endswith("_ratio")), "lead_effect")
        own = (
            f"{allele}{name[5:].replace('_', ' ')} {row[name]:.3g} ({row['lead_lower']:.3g} to "
            f"{row['lead_upper']:.3g}), p {row['lead_p']}"
        )
        notes = [f"{notes[0]}: {own}" if notes else own]
    if not pd.isna(row.get("start")) and not row["group"].startswith(f"{row['chrom']}:"):
        notes.insert(0, f"{row['chrom']}:{row['start']:,}–{row['end']:,}")
    if genes := [gene for gene in row.get("genes", "").split(",") if gene]:
        more = f" and {len(genes) - _GENES_SHOWN} more" * (len(genes) > _GENES_SHOWN)
        notes.append(", ".join(genes[:_GENES_SHOWN]) + more)
    if not pd.isna(q_value := row.get("q_value")):
        notes.append(f"q {q_value:.2g}" + ", strict" * row["strict"])
    notes += ["always included"] * row.get("always_included", False)
    return escape(" · ".join(notes))


def _bar(share: float) -> str:
    return f"<span class='bar' style='width:{share:.0%}'></span>"


def selected(groups: pd.DataFrame, minus_log10_p: np.ndarray, result: Result) -> str:
    """`minus_log10_p` is of each group's marginal test."""
    if groups.empty:
        return "<p>No group explained enough to be selected.</p>"
    columns = [("#", ""), ("Group", ""), ("Size", "number wide"), ("Rank", "number wide")]
    columns += [("p alone", "number"), ("Explains", "number wide"), ("Importance", "number")]
    if formed := result.settings.effects != "all":
        columns.insert(2, ("Effect", ""))
    if tests := result.solution.lead_tests:
        groups = groups.assign(lead_p=list(map(_p_value, -tests.log_p / np.log(10))))
    largest = groups["importance"].max() or 1
    rows = [
        [
            *(
                str(at + 1),
                escape(row["group"]),
                *[row["effect"]] * formed,
                f"{row['size']:,}",
                f"{row['rank']:,}",
            ),
            *(_p_value(minus_log10_p[at]), f"{row['explained']:.1%}", f"{row['importance']:,.1f}"),
            *(_bar(row["importance"] / largest), _note(row)),
        ]
        for at, row in enumerate(groups.to_dict("records"))
    ]
    columns.append(("", "wide"))
    shown, rest = _html(columns, rows[:_GROUPS_SHOWN]), rows[_GROUPS_SHOWN:]
    more = f"<details><summary>The other {len(rest):,}</summary>{_html(columns, rest)}</details>"
    legend = (
        "<p class='note'>The p-value tests the group alone, beside the covariates. Importance is "
        "the rise in −2 log likelihood if it is dropped and the rest refitted. <span class='wide'>"
        f"“Explains” is the share of the {result.measure} that is then lost. Size counts a group's "
        "variants or features, and rank how many of them are linearly independent.</span> "
        "A lead's effect is per allele or unit, tested alone beside the covariates, and has a 95% "
        f"interval.{_FORMS * formed}</p>"
    )
    return shown + more * bool(rest) + legend


def each_set(members: pd.DataFrame) -> list[list[dict[Any, Any]]]:
    """The rows of each credible set. A sparse group may have several."""
    rows = members.to_dict("records")
    return [list(own) for _, own in groupby(rows, lambda r: (r["signal"], r.get("signal_lead")))]


def credible(members: list[dict[Any, Any]], sparse: bool) -> str:
    """Of one set. A `sparse` signal's lists each variant once, however many groups share it."""
    first, chances = members[0], defaultdict[Any, float](float)
    key = "lead" if sparse else "group"
    for row in members:
        chances[row[key]] += row["probability"]
    columns = [("Member" if sparse else "Group", "name"), ("Probability", "number")]
    columns += [("r²", "number")] * ("r2" in first)
    columns += [("Nearest gene", "name")] * ("nearest_gene" in first)
    listed = sorted({row[key]: row for row in members}.values(), key=lambda r: -chances[r[key]])
    rows = [
        [
            escape(str(row[key])),
            f"{chances[row[key]]:.1%}",
            *([f"{row['r2']:.2f}"] if "r2" in row else []),
            *([escape(row["nearest_gene"])] if "nearest_gene" in row else []),
            "",
        ]
        for row in listed[:_MEMBERS_SHOWN]
    ]
    if rest := [chances[row[key]] for row in listed[_MEMBERS_SHOWN:]]:
        rows.append([f"{len(rest)} more", f"{sum(rest):.1%}", *[""] * (len(columns) - 1)])
    absent = "<p class='warnings'>The selected group is not in this set: another is likelier.</p>"
    return _html(columns, rows) + absent * (not first["signal_in_set"])
