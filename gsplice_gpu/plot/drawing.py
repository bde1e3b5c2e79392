"""Draw a result with Matplotlib, for `plot` and for the report."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..data.splines import natural_basis
from ..fitting.result import Result
from ..io.genotypes.plink import natural_key
from .loci import COLOURS, LEAD, Locus

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _PALE, _MARK = "#35506b", "#a3b4c4", "#c8451b"
_CRITERIA = {"calibrated": "Calibrated criterion", "cv": "Cross-validated deviance"}
_P_AXIS = "−log10 p, each group alone"
_LABEL_INCHES, _NUMBERED = 0.2, 20


def require_matplotlib() -> None:
    """Matplotlib is an extra, so it is imported only when something is drawn."""
    if find_spec("matplotlib") is None:
        raise ImportError("Plots and reports need Matplotlib: pip install matplotlib.")


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def criterion(result: Result, ax: Axes | None) -> Axes:
    path, name = (
        result.solution.path,
        _CRITERIA.get(result.settings.criterion, result.settings.criterion.upper()),
    )
    ax = _axes(ax, "Number of groups", name)
    ax.plot(path["size"], path["criterion"], ".-", color=_INK)
    chosen = path[path["size"] == result.size]
    ax.plot(chosen["size"], chosen["criterion"], "o", color=_MARK, markersize=8, label="Chosen")
    ax.locator_params(axis="x", integer=True)
    return ax


def _inches(ax: Axes) -> float:
    return ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi


def _apart(places: np.ndarray, gap: float, low: float, high: float) -> np.ndarray:
    """Places moved no more than is needed to stand `gap` apart, between `low` and `high`."""
    order, steps = np.argsort(places, kind="stable"), gap * np.arange(len(places))
    slack = places[order] - steps
    middle = (np.maximum.accumulate(slack) + np.minimum.accumulate(slack[::-1])[::-1]) / 2
    moved = np.empty(len(places))
    moved[order] = np.clip(middle, low, high - steps.max(initial=0)) + steps
    return moved


def _label_above(ax: Axes, x: np.ndarray, y: np.ndarray, texts: list[str], inches: float) -> None:
    """Labels in a row of their own above all points, each joined to its point."""
    (left, right), top = ax.get_xlim(), ax.get_ylim()[1]
    gap = (right - left) * inches / _inches(ax)
    count = min(len(texts), int((right - left) / gap))
    places = _apart(x[:count], gap, left + gap / 2, right - gap / 2)
    line = {"arrowstyle": "-", "color": _MARK, "linewidth": 0.5, "alpha": 0.6, "shrinkB": 3}
    for text, point, place in zip(texts, zip(x, y, strict=True), places, strict=False):
        style = {"ha": "center", "va": "bottom", "color": _MARK, "fontsize": "small"}
        ax.annotate(text, point, (place, 1.03 * top), arrowprops=line, **style)  # type: ignore[arg-type]
    ax.set_ylim(0, 1.14 * top)


def _significance(ax: Axes, result: Result) -> None:
    ax.axhline(result.significance, color=_INK, linestyle="--", linewidth=0.8, label="Significant")
    ax.set_ylim(0, max(ax.get_ylim()[1], 1.05 * result.significance))


def genome(result: Result, variants: pd.DataFrame | None, ax: Axes | None) -> Axes:
    index, scores = result.index, np.nan_to_num(result.minus_log10_p())
    ax = _axes(ax, "Group" if variants is None else "Chromosome", _P_AXIS)
    x, shade = np.arange(len(index), dtype=float), np.zeros(len(index), int)
    if variants is not None:
        if len(variants) != result.n_columns:
            raise ValueError(
                f"variants has {len(variants)} rows, but X had {result.n_columns} columns."
            )
        middle = variants.iloc[index.columns[index.starts[:-1] + index.sizes // 2]]
        chrom, positions = (
            middle["chrom"].astype(str).to_numpy(),
            middle["pos"].clip(lower=0).to_numpy(),
        )
        names, ticks, offset = sorted(set(chrom), key=natural_key), [], 0.0
        for number, name in enumerate(names):
            own = chrom == name
            length = np.ptp(positions[own]) + 1
            x[own], shade[own] = offset + positions[own] - positions[own].min(), number % 2
            ticks.append(offset + length / 2)
            offset += length + 0.05 * positions.max()
        last = -np.inf
        for number, tick in enumerate(ticks):  # leave out names that would run together
            fits = (tick - last) / offset * _inches(ax) > 0.09 * len(names[number]) + 0.05
            names[number], last = (names[number], tick) if fits else ("", last)
        ax.set_xticks(ticks, names, parse_math=False, fontsize="small")
    ax.scatter(x, scores, 7, np.array([_INK, _PALE])[shade], linewidths=0, rasterized=True)
    chosen = result.solution.groups
    ax.scatter(x[chosen], scores[chosen], 34, _MARK, edgecolors="white", label="Selected", zorder=3)
    ax.margins(x=0.01)
    _significance(ax, result)
    numbers = [str(rank + 1) for rank in range(min(len(chosen), _NUMBERED))]
    _label_above(ax, x[chosen], scores[chosen], numbers, _LABEL_INCHES)
    return ax


def qq(result: Result, ax: Axes | None) -> Axes:
    observed = result.minus_log10_p()
    observed = -np.sort(-observed[~np.isnan(observed)])
    ranks, count = np.arange(1, len(observed) + 1), len(observed)
    expected = -np.log10(ranks / (count + 1))
    ax = _axes(ax, "Expected −log10 p", "Observed −log10 p")
    few = np.unique(np.geomspace(1, count, 200).astype(int)) if count else ranks
    band = (-np.log10(special.betaincinv(few, count + 1 - few, q)) for q in (0.025, 0.975))
    ax.fill_between(expected[few - 1], *band, color=_PALE, alpha=0.5, linewidth=0)
    ax.plot(expected[few - 1], expected[few - 1], color=_MARK, linewidth=0.8)
    ax.scatter(expected, observed, 9, _INK, linewidths=0, rasterized=True)
    ax.set_xlim(left=0)
    ax.set_ylim(bottom=0)
    return ax


def locus(own: Locus, ax: Axes | None) -> Axes:
    """The genes are below the height 0."""
    ax, table = _axes(ax, f"Chromosome {own.chrom} (Mb)", "−log10 p"), own.variants
    top = 1.08 * max(table["height"].to_numpy().max(initial=0), 1)
    edges = np.where(table["member"], "black", "none").tolist()
    sizes = np.where(table["lead"], 70, np.where(table["member"], 34, 18))
    ax.scatter(
        table["megabases"], table["height"], sizes, table["colour"].tolist(), edgecolors=edges
    )
    keys = [(LEAD, "none", "Lead"), ("white", "black", "In the credible set")]
    keys += [(COLOURS[at], "none", f"r² over {at / 5:g}") for at in range(4, -1, -1)]
    for colour, edge, label in keys:
        ax.scatter([], [], 24, colour, edgecolors=edge, label=label)
    ax.legend(fontsize="x-small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    step, rows = 0.11 * top, max((gene[-1] + 1 for gene in own.genes), default=0)
    for name, start, end, middle, row in own.genes:
        ax.hlines(level := -step * (row + 1), start, end, _INK, linewidth=3)
        style = {"ha": "center", "va": "bottom", "fontsize": 7, "style": "italic"}
        ax.text(middle, level + 0.12 * step, name, style, parse_math=False)
    ax.set(xlim=own.limits, ylim=(-step * (rows + 0.3), top))
    ax.set_yticks([tick for tick in ax.get_yticks() if 0 <= tick <= top])
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.set_title(own.title, loc="left", fontsize=10, parse_math=False)
    return ax


def stability(frequency: pd.Series, top: int, ax: Axes | None) -> Axes:
    best = frequency[frequency > 0].nlargest(top).iloc[::-1]
    ax = _axes(ax, "Share of half-samples in which it is selected", "")
    ax.barh(np.arange(len(best)), best.to_numpy(), color=_INK)
    ax.set_yticks(np.arange(len(best)), [str(label) for label in best.index], parse_math=False)
    ax.set_xlim(0, 1)
    if best.empty:
        ax.text(0.5, 0.5, "No group was ever selected", ha="center", transform=ax.transAxes)
    return ax


def curve(knots: np.ndarray, weights: np.ndarray, name: str, outputs: Any, ax: Axes | None) -> Axes:
    """`outputs` may name the columns of `weights`, if it has several."""
    x = np.concatenate([np.linspace(knots[0], knots[-1], 200), knots])
    y = natural_basis(x[:, None], knots[None, :]) @ weights
    ax = _axes(ax, name, "Effect, centred")
    lines = ax.plot(x[:200], y[:200] - y[200:].mean(axis=0), color=_INK if y.ndim == 1 else None)
    if y.ndim > 1:
        labels = map(str, range(1, len(lines) + 1) if outputs is None else outputs)
        for text in ax.legend(lines, list(labels), fontsize="small", frameon=False).get_texts():
            text.set_parse_math(False)
    across = ax.get_xaxis_transform()
    ax.vlines(knots, 0, 1, _PALE, linestyles=":", label="Knots", transform=across, linewidth=0.8)
    return ax
