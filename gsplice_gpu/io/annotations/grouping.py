"""Groups of variants or features, from windows, regions or lists."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ...groups import GroupIndex, index_groups
from ..tables.layout import Table, warn_of_lookalikes
from ..tables.text import examples, open_text
from .chromosomes import common_names
from .regions import format_suffix

log = logging.getLogger(__name__)


def windows(variants: pd.DataFrame, *, count: int | None, kb: float | None) -> GroupIndex:
    """Windows of `count` variants, or of `kb` kilobases, by position within each chromosome."""
    chrom, names = pd.factorize(variants["chrom"])
    order = np.lexsort((variants["pos"], chrom))
    chrom, positions = chrom[order], variants["pos"].to_numpy()[order]
    if count is not None:
        window = (np.arange(len(order)) - np.searchsorted(chrom, chrom)) // count
    else:
        window = np.maximum(positions - 1, 0) // max(round(1000 * (kb or 0)), 1)
    firsts = np.flatnonzero(np.diff(chrom, prepend=-1) | np.diff(window, prepend=-1))
    starts = np.append(firsts, len(order))
    extents = names[chrom[firsts]], positions[firsts].tolist(), positions[starts[1:] - 1].tolist()
    labels = pd.Series([f"{c}:{low}-{high}" for c, low, high in zip(*extents, strict=True)])
    if labels.duplicated().any():
        repeat = labels.groupby(labels).cumcount()
        labels = labels.where(repeat == 0, labels + "#" + (repeat + 1).astype(str))
    return GroupIndex(labels.to_numpy(object), starts, order)


def in_regions(variants: pd.DataFrame, regions: pd.DataFrame, flank_kb: float) -> GroupIndex:
    """A group for each region name that covers a variant. Regions of one name are united."""
    spelling = common_names(variants["chrom"].unique(), regions["chrom"].unique())
    by_chromosome = {
        chrom: table["pos"].sort_values(kind="stable")
        for chrom, table in variants.groupby(variants["chrom"].map(spelling))
    }
    flank, members = round(1000 * flank_kb), dict[str, list[np.ndarray]]()
    for chrom, table in regions.groupby(regions["chrom"].map(spelling), sort=False):
        if chrom in by_chromosome:
            positions, columns = (
                by_chromosome[chrom].to_numpy(),
                by_chromosome[chrom].index.to_numpy(),
            )
            # Position 0 means unknown, so no flank reaches it.
            lows = np.searchsorted(positions, np.maximum(table["start"] - flank, 1))
            highs = np.searchsorted(positions, table["end"] + flank, side="right")
            for name, low, high in zip(table["name"], lows, highs, strict=True):
                if high > low:
                    members.setdefault(name, []).append(columns[low:high])
    if not members:
        raise ValueError(
            "No variant falls in any region. The variants span "
            f"{_extents(variants, 'pos', 'pos')}; "
            f"the regions span {_extents(regions, 'start', 'end')}. Check the chromosome names and "
            "the genome build."
        )
    log.info("%d regions hold no variant.", regions["name"].nunique() - len(members))
    return index_groups({k: np.concatenate(parts) for k, parts in members.items()}, len(variants))


def _extents(table: pd.DataFrame, start: str, end: str) -> str:
    chromosomes = table.groupby("chrom", sort=False)
    return examples(f"{c}:{rows[start].min()}-{rows[end].max()}" for c, rows in chromosomes)


def from_lists(path: Path, features: pd.Series) -> GroupIndex:
    """Groups from a GMT file or a table of features and groups. `features` names the columns."""
    columns: dict[str, list[int]] = {}
    for column, name in enumerate(features.tolist()):
        if name != ".":
            columns.setdefault(name, []).append(column)
    pairs = list(_gmt_pairs(path)) if format_suffix(path) == ".gmt" else _table_pairs(path, columns)
    if not pairs:
        raise ValueError(f"{path} puts no feature in a group.")
    members: dict[str, list[int]] = {}
    for feature, group in pairs:
        if feature in columns:
            members.setdefault(group, []).extend(columns[feature])
    unknown = list(dict.fromkeys(feature for feature, _ in pairs if feature not in columns))
    if not members:
        raise ValueError(
            f"{path} names no feature of the data: it has {examples(unknown)}, and the data have "
            f"{examples(columns)}."
        )
    if unknown:
        log.warning(
            "%s: %d features are not in the data: %s", path, len(unknown), examples(unknown)
        )
    warn_of_lookalikes(members, str(path))
    return index_groups(members, len(features))


def _gmt_pairs(path: Path) -> Iterator[tuple[str, str]]:
    with open_text(path) as text:
        for line in text:
            cells = [cell.strip().strip('"') for cell in line.split("\t" if "\t" in line else None)]
            yield from ((feature, cells[0]) for feature in cells[2:] if feature)


def _table_pairs(path: Path, known: dict[str, list[int]]) -> list[tuple[str, str]]:
    table = Table(path)
    if table.width < 2:
        raise ValueError(f"{path} needs two columns: a feature, then its group.")
    rows = [row.cells for row in table.rows()]
    headings = [cell.lstrip("#").lower() for cell in rows[0]]
    matches = [sum(cells[at] in known for cells in rows) for at in range(table.width)]
    feature = headings.index("feature") if "feature" in headings else int(np.argmax(matches))
    group = headings.index("group") if "group" in headings else int(feature == 0)
    body = rows[rows[0][feature] not in known and len(rows) > 1 :]
    return [(cells[feature], cells[group]) for cells in body if cells[group] not in ("", "NA")]
