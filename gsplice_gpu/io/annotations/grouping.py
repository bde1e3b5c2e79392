"""Groups of variants or features, from windows, regions or lists."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.groups import MAX_GROUP_SIZE, GroupIndex, index_groups
from ...data.wording import Log
from ..tables.roles import warn_of_lookalikes
from ..tables.text import examples, in_their_case
from .chromosomes import common_names
from .lists import Finder, read_gmt, read_pairs
from .regions import read_regions

log = Log(__name__)

USUAL_WINDOW = 20  # variants, where no grouping is given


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


def regions_of(files: Iterable[tuple[Path, Sequence[str]]], variants: pd.DataFrame) -> pd.DataFrame:
    """The regions of several files, each with the columns that a flag names, if any."""
    chromosomes = set(variants["chrom"].unique())
    tables = [read_regions(path, chromosomes, columns) for path, columns in files]
    return pd.concat(tables, ignore_index=True)


def covered(variants: pd.DataFrame, regions: pd.DataFrame, flank_kb: float) -> pd.DataFrame:
    """The regions that hold a variant, with those variants' numbers as "columns"."""
    spelling = common_names(variants["chrom"].unique(), regions["chrom"].unique())
    variants = variants.reset_index(drop=True)
    by_chromosome = {
        chrom: table["pos"].sort_values(kind="stable")
        for chrom, table in variants.groupby(variants["chrom"].map(spelling))
    }
    flank, parts, common = round(1000 * flank_kb), [], regions["chrom"].map(spelling)
    for chrom, table in regions.groupby(common, sort=False):
        if chrom in by_chromosome:
            positions, columns = by_chromosome[chrom].to_numpy(), by_chromosome[chrom].index.values
            # Position 0 means unknown, so no flank reaches it.
            lows = np.searchsorted(positions, np.maximum(table["start"] - flank, 1))
            highs = np.searchsorted(positions, table["end"] + flank, side="right")
            members = [columns[low:high] for low, high in zip(lows, highs, strict=True)]
            held = table.assign(common=chrom, columns=pd.Series(members, table.index, object))
            parts.append(held[highs > lows])
    if not any(map(len, parts)):
        raise ValueError(
            "No variant falls in any region. The variants span "
            f"{_extents(variants, 'pos', 'pos')}; "
            f"the regions span {_extents(regions, 'start', 'end')}. Check the chromosome names and "
            "the genome build."
        )
    if len(lost := regions["chrom"][~common.isin(list(by_chromosome))]):
        bare = [c for c in variants["chrom"].unique() if spelling[c] not in set(common)]
        log.warning(
            "%d region[ is on a chromosome|s are on chromosomes] that the data lack: %s.%s",
            *(len(lost), examples(lost.unique(), 8)),
            f" The data have {examples(bare, 8)}, with no regions. If these are the same "
            "chromosomes, give them the same names." * bool(bare),
        )
    return pd.concat([part for part in parts if len(part)])


def within(variants: pd.DataFrame, regions: pd.DataFrame) -> np.ndarray:
    """Whether each variant lies in any of the regions."""
    spelling = common_names(variants["chrom"].unique(), regions["chrom"].unique())
    chrom, inside = variants["chrom"].map(spelling), np.zeros(len(variants), bool)
    for name, table in regions.groupby(regions["chrom"].map(spelling)):
        positions = variants["pos"].to_numpy()[own := (chrom == name).to_numpy()]
        begun = np.searchsorted(np.sort(table["start"]), positions, side="right")
        inside[own] = begun > np.searchsorted(np.sort(table["end"]), positions)
    return inside


def _extents(table: pd.DataFrame, start: str, end: str) -> str:
    chromosomes = table.groupby("chrom", sort=False)
    return examples(f"{c}:{rows[start].min()}-{rows[end].max()}" for c, rows in chromosomes)


def _labels(held: pd.DataFrame) -> pd.Series:
    """Each region's name. Different genes of one name get their IDs too, or else their places."""
    labels, starts = held["name"], held.groupby("key")[["chrom", "start"]].transform("first")
    place = starts["chrom"] + ":" + starts["start"].astype(str)
    for extra in (held["id"].where(held["id"] != held["name"], ""), place):
        shared = held["key"].groupby(labels).transform("nunique") > 1
        labels = labels.where(~shared | (extra == ""), labels + "_" + extra)
    if len(renamed := held["name"][labels != held["name"]].unique()):
        log.info("Genes that share a name are kept apart: %s.", examples(renamed))
    return labels


def in_regions(
    variants: pd.DataFrame, regions: pd.DataFrame, flank_kb: float, sets: Path | None = None
) -> GroupIndex:
    """A group for each region that covers a variant, or for each set of them in a GMT file."""
    held = covered(variants, regions, flank_kb)
    log.info(
        "%d region[ holds|s hold] no variant.", regions["key"].nunique() - held["key"].nunique()
    )
    if sets is not None:
        return _checked(_of_gene_sets(held, regions, sets), len(variants), "variants")
    labels = _labels(held)
    spread = held["common"].groupby(labels, sort=False).nunique()
    if len(scattered := spread.index[spread > 1]):
        log.warning(
            "%d name[ stands|s stand] on several chromosomes, and [|each ]makes one group: %s. "
            "To keep such genes apart, use a file with gene IDs.",
            *(len(scattered), examples(scattered)),
        )
    return _checked(_united(zip(labels, held["columns"], strict=True)), len(variants), "variants")


def _united(parts: Iterable[tuple[str, Sequence[int] | np.ndarray]]) -> dict[str, np.ndarray]:
    members: dict[str, list[Sequence[int] | np.ndarray]] = {}
    for label, columns in parts:
        members.setdefault(label, []).append(columns)
    return {label: pd.unique(np.concatenate(own)) for label, own in members.items()}


def _of_gene_sets(held: pd.DataFrame, regions: pd.DataFrame, path: Path) -> dict[str, np.ndarray]:
    def spellings(table: pd.DataFrame) -> list[pd.Series]:
        return [table["name"], table["id"], table["id"].str.replace(r"\.\d+$", "", regex=True)]

    genes = _united(
        pair for names in spellings(held) for pair in zip(names, held["columns"], strict=True)
    )
    pairs, known = list(read_gmt(path)), set(pd.concat(spellings(regions)))
    symbols = in_their_case([gene for gene, _ in pairs], known)
    pairs = [(gene, label) for gene, (_, label) in zip(symbols, pairs, strict=True)]
    unknown = list(dict.fromkeys(gene for gene, _ in pairs if gene not in known))
    members = _united((label, genes[gene]) for gene, label in pairs if gene in genes)
    if not members:
        raise ValueError(
            f"{path} names no gene that holds a variant: it has "
            f"{examples(gene for gene, _ in pairs) or 'none'}, and the regions have "
            f"{examples(held['name'].unique())}."
        )
    if unknown:
        log.warning(
            "%s: %d gene[ is|s are] not in the regions: %s", path, len(unknown), examples(unknown)
        )
    log.info(
        "%d gene set[ holds|s hold] no variant.", len({label for _, label in pairs}) - len(members)
    )
    kept = {label: own for label, own in members.items() if len(own) <= MAX_GROUP_SIZE}
    if kept and len(kept) < len(members):
        log.warning(
            "%d gene set[ is|s are] left out, for having more than %d variants: %s",
            *(len(members) - len(kept), MAX_GROUP_SIZE),
            examples(label for label in members if label not in kept),
        )
    return kept or members


def from_lists(files: Iterable[tuple[Path, Sequence[str]]], features: pd.DataFrame) -> GroupIndex:
    """Groups from files that list them, each with the columns that a flag names, if any."""
    find, members = Finder(features), dict[str, list[int]]()
    for path, columns in files:
        pairs = read_pairs(path, find, columns)
        if not pairs:
            raise ValueError(f"{path} puts no feature in a group.")
        unknown = dict[str, None]()
        for feature, group in pairs:
            if found := find(feature):
                members.setdefault(group, []).extend(found)
            else:
                unknown[feature] = None
        if len(unknown) == len({feature for feature, _ in pairs}):
            raise ValueError(
                f"{path} names no feature of the data: it has {examples(unknown)}, and the data "
                f"have {examples(find.by_name)}."
            )
        if unknown:
            log.warning(
                "%s: %d feature[ is|s are] not in the data: %s",
                path,
                len(unknown),
                examples(unknown),
            )
    warn_of_lookalikes(members, "The groups")
    return _checked(members, len(features), "variants" if "pos" in features else "features")


def _checked(members: Mapping[str, Any], n_columns: int, kind: str) -> GroupIndex:
    """The index, with a warning if it looks like the work of a misread or mismatched file."""
    index = index_groups(members, n_columns)
    grouped = np.count_nonzero(np.bincount(index.columns))
    if 2 * grouped < n_columns:
        log.warning(
            "Most %s are in no group: %d of %d, which cannot be selected. If that is not meant, "
            "check the names and the genome build.",
            *(kind, n_columns - grouped, n_columns),
        )
    if len(index) > 1 and index.sizes.max() == 1:
        log.warning("Every group has size one. Check which column the log gives for the groups.")
    return index
