"""A locus plot as SVG. Matplotlib would take a minute for 500 of them."""

from __future__ import annotations

from html import escape

import numpy as np

from ..plot.loci import COLOURS, LEAD, Locus

_LEFT, _RIGHT, _TOP, _BASE, _ROW = 44, 392, 10, 160, 20

KEY = (
    "<p class='note key'>"
    + " ".join(
        f"<span><i style='background:{colour}'></i>{label}</span>"
        for colour, label in [
            (LEAD, "lead"),
            *((COLOURS[at], f"r² over {at / 5:g}") for at in range(4, -1, -1)),
            ("white;border:1.5px solid", "in the credible set"),
        ]
    )
    + "</p>"
)


def _ticks(low: float, high: float) -> np.ndarray:
    from matplotlib.ticker import MaxNLocator

    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    return ticks[(ticks >= low) & (ticks <= high)]


def _text(x: float, y: float, words: str, more: str = "") -> str:
    return f"<text x='{x:.0f}' y='{y:.0f}'{more}>{escape(words)}</text>"


def svg(locus: Locus) -> str:
    table, (low, high) = locus.variants, locus.limits
    heights, colours = table["height"].to_numpy(), table["colour"].to_numpy()
    top = 1.05 * max(heights.max(initial=0), 1)

    def across(megabases: np.ndarray | list[float]) -> np.ndarray:
        return np.interp(np.asarray(megabases), locus.limits, (_LEFT, _RIGHT))

    def up(values: np.ndarray) -> np.ndarray:
        return np.interp(values, (0, top), (_BASE - 4, _TOP))

    points = np.array(list(map("M{:.0f} {:.0f}h0".format, across(table["megabases"]), up(heights))))
    member, parts = (
        table["member"].to_numpy(),
        [f"<path class='axis' d='M{_LEFT} {_TOP}V{_BASE}H{_RIGHT}'/>"],
    )
    for colour in dict.fromkeys(colours):
        size, own = 9 if colour == LEAD else 5, colours == colour
        layers = [(colour, size, ~member), ("black", size + 4, member), (colour, size + 1, member)]
        parts += [
            f"<path stroke='{ink}' stroke-width='{width}' d='{''.join(points[own & which])}'/>"
            for ink, width, which in layers
            if (own & which).any()
        ]
    xs, ys = _ticks(low, high), _ticks(0, top)
    parts += [_text(x, _BASE + 13, f"{at:.7g}") for at, x in zip(xs, across(xs), strict=True)]
    parts += [_text(_LEFT - 14, y + 4, f"{at:g}") for at, y in zip(ys, up(ys), strict=True)]
    parts.append(_text(-_BASE / 2, 10, "−log10 p", " transform='rotate(-90)'"))
    parts.append(_text((_LEFT + _RIGHT) / 2, _BASE + 27, f"Chromosome {locus.chrom} (Mb)"))
    bottom = _BASE + 33
    for name, *places, row in locus.genes:
        (start, end, middle), level = across(places), _BASE + 48 + _ROW * row
        parts.append(f"<path class='gene' d='M{start:.0f} {level}h{max(end - start, 1):.0f}'/>")
        parts.append(_text(middle, level - 4, name, " class='name'"))
        bottom = max(bottom, level + 5)
    label = escape(f"The variants around {locus.lead}")
    return f"<svg viewBox='0 0 400 {bottom}' role='img' aria-label='{label}'>{''.join(parts)}</svg>"
