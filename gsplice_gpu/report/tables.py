"""The report's tables. Columns of the class "wide" are left out on a phone."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..fitting.result import Result

_GENES_SHOWN, _MEMBERS_SHOWN, _SETS_SHOWN = 6, 8, 50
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
        own = (
            f"{allele}effect {row['lead_effect']:.3g} (SE {row['lead_se']:.2g}), p {row['lead_p']}"
        )
        notes = [f"{notes[0]}: {own}" if notes else own]
    if not pd.isna(row.get("start")) and not row["group"].startswith(f"{row['chrom']}:"):
        notes.insert(0, f"{row['chrom']}:{row['start']:,}–{row['end']:,}")
    if genes := [gene for gene in row.get("genes", "").split(",") if gene]:
        more = f" and {len(genes) - _GENES_SHOWN} more" * (len(genes) > _GENES_SHOWN)
        notes.append(", ".join(genes[:_GENES_SHOWN]) + more)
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
    rows = (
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
    )
    return _html([*columns, ("", "wide")], rows) + (
        "<p class='note'>The p-value tests the group alone, beside the covariates. Importance is "
        "the rise in −2 log likelihood if it is dropped and the rest refitted. <span class='wide'>"
        f"“Explains” is the share of the {result.measure} that is then lost. Size counts a group's "
        "variants or features, and rank how many of them are linearly independent.</span> "
        "A lead's effect is per allele or unit, tested alone beside the covariates."
        f"{_FORMS * formed}</p>"
    )


def each_set(members: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    """Each credible set, with its signal's group. A sparse group may have several."""
    keys = [name for name in ("signal", "signal_lead") if name in members]
    return [(own["signal"].iloc[0], own) for _, own in members.groupby(keys, sort=False)]


def credible(members: pd.DataFrame, order: list[str]) -> str:
    """`order` has the selected groups' labels, as they are numbered."""
    rows, sets = [], each_set(members)
    for signal, own in sets[:_SETS_SHOWN]:
        for at, row in enumerate(own[:_MEMBERS_SHOWN].to_dict("records")):
            number, chance = str(order.index(str(signal)) + 1) * (not at), row["probability"]
            rows.append([number, escape(row["group"]), f"{chance:.1%}", _bar(chance), _note(row)])
        if len(rest := own["probability"][_MEMBERS_SHOWN:]):
            rows.append(["", f"{len(rest)} more", f"{rest.sum():.1%}", _bar(rest.sum()), ""])
    columns = [("#", ""), ("Group", ""), ("Probability", "number"), ("", "")]
    more = "<p class='note'>The other sets are in the .credible.tsv file.</p>"
    return _html(columns, rows) + more * (len(sets) > _SETS_SHOWN)
