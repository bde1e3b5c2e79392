"""Draw a result with Matplotlib, for `plot` and for the report."""

from __future__ import annotations

from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from .analysis import Result
from .io.genotypes.plink import natural_key
from .splines import natural_basis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INK, _PALE, _MARK = "#35506b", "#a3b4c4", "#c8451b"
_CRITERIA = {"calibrated": "Calibrated criterion", "cv": "Cross-validated deviance"}


def require_matplotlib() -> None:
    """Matplotlib is an extra, so it is imported only when something is drawn."""
    if find_spec("matplotlib") is None:
        raise ImportError('Plots and reports need Matplotlib: pip install ".[plot]".')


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


def genome(result: Result, variants: pd.DataFrame | None, ax: Axes | None) -> Axes:
    solution, index = result.solution, result.index
    scores = _minus_log10_tail(solution.scores, np.maximum(solution.ranks, 1))
    ax = _axes(ax, "Group" if variants is None else "Chromosome", "−log10 p, each group alone")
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
        ax.set_xticks(ticks, names, parse_math=False, fontsize="small")
    ax.scatter(x, scores, 7, np.array([_INK, _PALE])[shade], linewidths=0, rasterized=True)
    chosen = solution.groups
    ax.scatter(x[chosen], scores[chosen], 34, _MARK, edgecolors="white", label="Selected")
    from matplotlib.patheffects import withStroke

    halo = [withStroke(linewidth=2.5, foreground="white")]
    for rank, group in enumerate(chosen[:20], 1):
        place = (x[group], scores[group])
        ax.annotate(
            str(rank),
            place,
            (4, 4),
            textcoords="offset points",
            color=_MARK,
            fontsize="small",
            path_effects=halo,
        )
    ax.margins(x=0.01)
    ax.set_ylim(bottom=0)
    return ax


def _minus_log10_tail(statistic: np.ndarray, dof: np.ndarray) -> np.ndarray:
    tail, shape, x = special.chdtrc(dof, statistic), dof / 2, np.maximum(statistic / 2, 1)
    # Where the tail underflows, the leading term of its expansion is accurate.
    far = (shape - 1) * np.log(x) - x - special.gammaln(shape)
    return -np.where(tail > 1e-300, np.log(np.maximum(tail, 1e-300)), far) / np.log(10)


def stability(frequency: pd.Series, top: int, ax: Axes | None) -> Axes:
    best = frequency.nlargest(top).iloc[::-1]
    ax = _axes(ax, "Share of half-samples in which it is selected", "")
    ax.barh(np.arange(len(best)), best.to_numpy(), color=_INK)
    ax.set_yticks(np.arange(len(best)), [str(label) for label in best.index], parse_math=False)
    ax.set_xlim(0, 1)
    return ax


def curve(knots: np.ndarray, weights: np.ndarray, name: str, ax: Axes | None) -> Axes:
    x = np.concatenate([np.linspace(knots[0], knots[-1], 200), knots])
    y = natural_basis(x[:, None], knots[None, :]) @ weights
    y -= y[200:].mean()
    ax = _axes(ax, name, "Effect, centred")
    ax.plot(x[:200], y[:200], color=_INK)
    ax.plot(x[200:], y[200:], "o", color=_MARK, markersize=4)
    return ax
