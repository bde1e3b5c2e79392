"""X, covariates, groups and an analysis, for the traits that share them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..data.groups import GroupIndex, index_groups
from ..data.splines import natural_basis, quantile_knots
from ..designs.genotypes import variant_names
from ..fitting.analysis import Analysis, Fitted
from ..fitting.inputs import Data
from ..inference.confounding import Confounding
from ..io.annotations import grouping
from ..io.annotations.overlaps import overlapping_genes
from ..io.tables import covariates
from ..io.tables.matrix import Matrix
from ..io.tables.text import in_their_case
from ..io.weights import describe_groups
from . import filters
from .cohort import Cohort, Trait
from .conditions import Conditions
from .flags import for_each_file
from .sources import Source

log = logging.getLogger(__name__)
T = TypeVar("T")


class _Given(NamedTuple):
    """The variants that pass the filters, and what goes with them."""

    source: Source
    groups: GroupIndex
    trait: Trait
    covariates: np.ndarray
    kinship: Any


class Study:
    """Everything that a fit needs, and what is needed to describe it.

    Attributes
    ----------
    analysis, data : those of the trait that it was made for.
    features : a row for each variant or feature of X; with splines, for each block of columns.
    index : the groups, as rows of `features`.
    knots : (features, columns per feature + 1), or None without splines.
    conditions : the variants that are the last of its covariates, if any.
    sex : its effect, if sex chromosomes are tested.
    ranges : each numeric covariate's least and greatest value.
    genes : for some groups, the columns that --annotate adds to their table.
    """

    def __init__(self, cohort: Cohort, trait: Trait) -> None:
        self.arguments = arguments = cohort.arguments
        kept = trait.kept
        passing = filters.by_counts(arguments, cohort.source, kept, cohort.sexes)
        source = cohort.source.with_variants(passing)
        frame = cohort.covariates.frame(trait.covariates)[kept]
        self.coding = covariates.describe(frame)
        numeric = [own.name for own in self.coding if own.levels is None]
        self.ranges = {
            name: [float(frame[name].min()), float(frame[name].max())] for name in numeric
        }
        index = _group(arguments, source, trait.set_aside)
        self._counts = _counts(source, index, self.coding)
        coded, kinship = covariates.encode(self.coding, frame), None
        self.sex = None
        if trait.sexes:
            coded, self.sex = trait.sexes.added_to(coded)
        self.conditions = Conditions.of(cohort.conditions, kept) if cohort.conditions else None
        if self.conditions:
            coded, ids = np.hstack([coded, self.conditions.calls]), self.conditions.variants["id"]
            self._counts["Conditioned on"] = ", ".join(ids)
            log.info("Conditioned on: %s.", ", ".join(ids))
        if arguments.grm:
            file, rows = cohort.kinship
            kinship = file.read(rows[kept])
        self._given = _Given(source, index, trait, coded, kinship)
        self._assemble(replace(cohort.analysis, family=trait.family))

    def _assemble(self, analysis: Analysis) -> None:
        source, index, trait, coded, kinship = self._given
        arguments, kept, mixed = self.arguments, trait.kept, analysis.settings.mixed is True
        features, groups, self.knots = source.features, index, None
        self._rows, columns = np.flatnonzero(kept), np.arange(len(features))
        if source.mapped is not None and not (arguments.splines or mixed or arguments.grm):
            # A mapped matrix is not copied: rows left out get weight 0 and a neighbour's values.
            nearest = np.maximum(np.cumsum(kept) - 1, 0)
            self._rows = self._rows[nearest]
            data = Data.check(source.mapped, self._rows, kept, coded[nearest])
        else:
            # Variants in no group are part of the polygenic effect.
            if not (mixed and kinship is None and not isinstance(source.X, Matrix)):
                columns, index = index.subset(np.arange(len(index)))
            X, features, groups = source.subset(kept, columns), features.iloc[columns], index
            if arguments.splines:
                X, groups, self.knots = _expand(X, index, arguments.splines)
            data = Data.check(X, self._rows, None, coded, kinship)
        self.data = replace(data, y=self.y(trait))
        forced = in_their_case(arguments.always_include, index.labels.tolist())
        self.analysis = replace(analysis, groups=groups, always_include=forced)
        self.features, self.index = features.reset_index(drop=True), index
        self.genes: Callable[..., dict[str, list[str]]] = lambda *_: {}
        if getattr(arguments, "annotate", None):
            regions = grouping.regions_of([(arguments.annotate, ())], self.features)
            self.genes = overlapping_genes(self.features, regions, by_span=not arguments.gene_sets)

    def allowing_for(self, evidence: Confounding) -> Study:
        """As `Analysis.allowing_for`."""
        study = copy(self)
        vars(study).pop("positions", None)
        study._assemble(self.analysis.allowing_for(evidence))
        return study

    def settled(self, work: Callable[[Study], T]) -> T:
        """As `Analysis.settled`."""
        return self.analysis.settled(
            lambda own: work(self.allowing_for(own.screening) if own.screening else self)
        )

    def y(self, trait: Trait) -> np.ndarray:
        return trait.phenotype.values[self._rows]

    def each_fitted(self, traits: Sequence[Trait]) -> Generator[Fitted | ValueError, None, None]:
        return self.analysis.each_fitted(self.data, [(t.family, self.y(t)) for t in traits])

    def counts(self, trait: Trait) -> dict[str, str]:
        """What was read and kept, for the log and the report."""
        used = trait.kept.sum()
        samples = f"{used:,} used of {len(trait.kept):,}"
        if (cases := trait.cases) is not None:
            one, other = ("events", "censored") if trait.phenotype.event else ("cases", "controls")
            samples += f": {cases:,} {one}, {used - cases:,} {other}"
        elif classes := trait.phenotype.classes:
            sizes = np.bincount(trait.phenotype.values[trait.kept].astype(int))
            samples += ": " + ", ".join(map("{:,} of class {}".format, sizes, classes))
        log.info("Samples: %s.", samples)
        return {"Samples": samples, **self._counts}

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


def _expand(X: np.ndarray, index: GroupIndex, df: int) -> tuple[np.ndarray, GroupIndex, np.ndarray]:
    """The spline basis of X, the same groups over its columns, and the knots."""
    knots = quantile_knots(X, df)
    return natural_basis(X, knots), index.widened(np.full(X.shape[1], df)), knots


def _group(arguments: SimpleNamespace, source: Source, set_aside: Sequence[str]) -> GroupIndex:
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


def _counts(
    source: Source,
    index: GroupIndex,
    coding: list[covariates.Covariate],
) -> dict[str, str]:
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
        "Covariates": ", ".join(covariate.name for covariate in coding) or "none",
    }
    for name, value in counts.items():
        log.info("%s: %s.", name, value)
    return counts
