"""The groups that the flags ask for, and what the results say of them and their features."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pandas as pd

from ..data.groups import GroupIndex, index_groups
from ..designs.genotypes import variant_names
from ..fitting.analysis import Analysis
from ..io.annotations import grouping
from ..io.annotations.overlaps import Genes
from ..io.genotypes.sex import SexEffect
from ..io.tables.covariates import Covariate
from ..io.tables.matrix import Matrix
from ..io.tables.text import in_their_case
from ..io.weights import describe_groups
from .conditions import Conditions
from .flags import for_each_file
from .sources import Source

log = logging.getLogger(__name__)


class Layout:
    """What is needed to describe a fit.

    Attributes
    ----------
    analysis : with its groups.
    features : a row for each variant or feature of X; with splines, for each block of columns.
    index : the groups, as rows of `features`.
    knots : (features, columns per feature + 1), or None without splines.
    coding, ranges : the covariates; and each numeric one's least and greatest value.
    conditions : the variants that are the last of its covariates, if any.
    sex : its effect, if sex chromosomes are tested.
    annotation : the genes of --annotate.
    """

    knots: np.ndarray | None = None
    coding: Sequence[Covariate] = ()
    ranges: Mapping[str, Sequence[float]] = {}
    conditions: Conditions | None = None
    sex: SexEffect | None = None
    annotation: Genes | None = None

    def __init__(self, arguments: SimpleNamespace) -> None:
        self.arguments = arguments

    def arrange(self, analysis: Analysis, features: pd.DataFrame, index: GroupIndex) -> None:
        """The `analysis` has the same groups, over the columns of X."""
        arguments, self.features, self.index = (
            self.arguments,
            features.reset_index(drop=True),
            index,
        )
        forced = in_their_case(arguments.always_include, index.labels.tolist())
        self.analysis = replace(analysis, always_include=forced)
        if getattr(arguments, "annotate", None):
            regions = grouping.regions_of([(arguments.annotate, ())], self.features)
            self.annotation = Genes(self.features, regions)

    def genes(self, groups: np.ndarray) -> dict[str, list[str]]:
        """The column that --annotate adds to the table of some groups."""
        if self.annotation is None:
            return {}
        by_span, each = not self.arguments.gene_sets, map(self.index.members, groups)
        return {"genes": [self.annotation.overlapping(columns, by_span) for columns in each]}

    def describe(self, groups: np.ndarray) -> pd.DataFrame:
        """The label, position and size of some groups."""
        return describe_groups(self.index, self.features, groups)

    @cached_property
    def positions(self) -> pd.DataFrame:
        """Of every group."""
        return self.describe(np.arange(len(self.index))).drop(columns=["group", "size"])

    def names(self, columns: Sequence[int] | np.ndarray) -> list[str]:
        """The variants or features that some columns of X belong to."""
        width = 1 if self.knots is None else self.knots.shape[1] - 1
        rows = self.features.iloc[np.asarray(columns, int) // width]
        return variant_names(rows) if "pos" in rows else rows["id"].tolist()


def groups_of(
    arguments: SimpleNamespace, source: Source, set_aside: Sequence[str] = ()
) -> GroupIndex:
    """The groups, which leave out the columns `set_aside`."""
    features, is_matrix = source.features, isinstance(source.X, Matrix)
    names = features["id"].where(~features["id"].isin(set_aside), ".")
    if files := list(for_each_file(arguments, "groups", "groups_columns")):
        return grouping.from_lists(files, features.assign(id=names))
    if files := list(for_each_file(arguments, "regions", "regions_columns")):
        regions = grouping.regions_of(files, features)
        return grouping.in_regions(features, regions, arguments.flank_kb, arguments.gene_sets)
    if not is_matrix:
        if not (count := arguments.window_variants) and not arguments.window_kb:
            count = grouping.USUAL_WINDOW
            log.info("No grouping is given, so the groups are windows of %d variants.", count)
        return grouping.windows(features, count=count, kb=arguments.window_kb)
    columns = np.flatnonzero(names != ".")
    if not len(columns):
        raise ValueError(f"{arguments.matrix} has no column besides the phenotype and covariates.")
    starts = index_groups(arguments.window_variants or 1, len(columns)).starts
    ends = zip(names.iloc[columns[starts[:-1]]], names.iloc[columns[starts[1:] - 1]], strict=True)
    labels = [first if first == last else f"{first}..{last}" for first, last in ends]
    return GroupIndex(np.array(labels, object), starts, columns)


def counts_of(source: Source, index: GroupIndex, **more: str) -> dict[str, str]:
    """What is in the groups, and `more`, for the log and the report."""
    kind = "features" if isinstance(source.X, Matrix) else "variants"
    memberships = np.bincount(index.columns, minlength=len(source.features))
    sizes = index.sizes
    counts = {
        kind.capitalize(): (
            f"{(memberships > 0).sum():,} in groups, {(memberships > 1).sum():,} of them in "
            f"several; {(memberships == 0).sum():,} in none"
        ),
        "Groups": f"{len(index):,}, with sizes from {sizes.min():,} to {sizes.max():,} (median "
        f"{np.median(sizes):g})",
        **more,
    }
    for name, value in counts.items():
        log.info("%s: %s.", name, value)
    return counts
