"""From the flags of `fit` and `stability` to X, y, covariates, groups and an analysis."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..analysis import Analysis
from ..designs.genotypes import variant_names
from ..groups import GroupIndex, index_groups
from ..inputs import Data
from ..io.annotations import grouping
from ..io.tables import covariates, leaks
from ..io.tables.matrix import Matrix
from ..io.tables.phenotype import Phenotype, interpret
from ..io.weights import describe_groups
from ..solver import Gaussian, Logistic
from ..splines import natural_basis, quantile_knots
from .covariates import for_fitting
from .options import for_each_file
from .sources import Source, open_source, phenotype_column

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Study:
    """Everything that a fit needs, and what is needed to describe it.

    Attributes
    ----------
    features : a row for each variant or feature of X; with splines, for each block of columns.
    index : the groups, as rows of `features`.
    knots : (features, columns per feature + 1), or None without splines.
    counts : what was read and kept, for the report.
    """

    analysis: Analysis
    data: Data
    features: pd.DataFrame
    index: GroupIndex
    knots: np.ndarray | None
    phenotype: Phenotype
    coding: list[covariates.Covariate]
    counts: dict[str, str]

    def describe(self, groups: np.ndarray) -> pd.DataFrame:
        """The label, position and size of some groups."""
        return describe_groups(self.index, self.features, groups)

    def names(self, columns: Sequence[int] | np.ndarray) -> list[str]:
        """The variants or features that some columns of X belong to."""
        width = 1 if self.knots is None else self.knots.shape[1] - 1
        rows = self.features.iloc[np.asarray(columns, int) // width]
        return variant_names(rows) if "pos" in rows else rows["id"].tolist()


def load_study(arguments: SimpleNamespace) -> Study:
    parameters = vars(arguments) | {"verbose": not arguments.quiet}
    analysis = Analysis.from_parameters(Gaussian(), parameters)  # refuses bad options early
    _check_grouping(arguments)
    source = open_source(arguments)
    column, from_fam = phenotype_column(arguments, source)
    phenotype = interpret(column, arguments.family, from_fam=from_fam)
    offered = for_fitting(arguments, source, phenotype.name)
    frame = leaks.without_phenotype(offered, phenotype.values, phenotype.name)
    measured = ~np.isnan(phenotype.values)
    kept = measured & frame.notna().all(axis=1).to_numpy()
    log.info(
        "%d samples are used; %d have a missing phenotype, and %d more a missing covariate.",
        *(kept.sum(), (~measured).sum(), (measured & ~kept).sum()),
    )
    kinship = None
    if arguments.grm:
        kept, kinship = _kinship(arguments.grm, source, kept)
    if kept.sum() < 2:
        raise ValueError("Fewer than 2 samples have the phenotype and all covariates.")
    coding = covariates.describe(frame[kept])
    loss = Logistic() if phenotype.family == "binomial" else Gaussian()
    if loss.has_classes and np.ptp(phenotype.values[kept]) == 0:
        raise ValueError("The samples that have all covariates are all cases, or all controls.")
    index = _group(arguments, source, _set_aside(arguments, source, phenotype, list(offered)))
    counts = _counts(source, index, kept, phenotype, coding)
    y, coded = phenotype.values[kept], covariates.encode(coding, frame[kept])
    features, groups, knots = source.features, index, None
    if source.mapped is not None and not (arguments.splines or arguments.mixed or arguments.grm):
        # A mapped matrix stays where it is: rows left out get weight 0, and a neighbour's values.
        nearest = np.maximum(np.cumsum(kept) - 1, 0)
        data = Data.check(source.mapped, y[nearest], kept, coded[nearest])
    else:
        if arguments.mixed and kinship is None and not isinstance(source.X, Matrix):
            columns = np.arange(len(features))  # those in no group are part of the background
        else:
            columns, index = index.subset(np.arange(len(index)))
        X, features, groups = source.subset(kept, columns), features.iloc[columns], index
        if arguments.splines:
            X, groups, knots = _expand(X, index, arguments.splines)
        data = Data.check(X, y, None, coded, kinship)
    analysis, features = (
        replace(analysis, loss=loss, groups=groups),
        features.reset_index(drop=True),
    )
    return Study(analysis, data, features, index, knots, phenotype, coding, counts)


def _kinship(name: str, source: Source, kept: np.ndarray) -> tuple[np.ndarray, Any]:
    """Which of the samples `kept` are in a kinship file, and their kinship."""
    from ..io.genotypes.kinship import KinshipFile

    file = KinshipFile(name)
    rows = file.rows_for(source.X.samples)
    if absent := int((kept & (rows < 0)).sum()):
        log.warning("%d more samples are left out, as they are not in %s.", absent, file.path)
    kept = kept & (rows >= 0)
    return kept, file.read(rows[kept])


def _expand(X: np.ndarray, index: GroupIndex, df: int) -> tuple[np.ndarray, GroupIndex, np.ndarray]:
    """The spline basis of X, the same groups over its columns, and the knots."""
    knots = quantile_knots(X, df)
    return natural_basis(X, knots), index.widened(np.full(X.shape[1], df)), knots


def _check_grouping(arguments: SimpleNamespace) -> None:
    flags = ("window_variants", "window_kb", "regions", "groups")
    given = [flag for flag in flags if getattr(arguments, flag)]
    if len(given) > 1 or not (given or arguments.matrix):
        raise ValueError("Give one of --window-variants, --window-kb, --regions and --groups.")
    if arguments.matrix and (arguments.window_kb or arguments.regions):
        raise ValueError("A matrix has no positions: group it with --groups or --window-variants.")
    if arguments.flank_kb and not arguments.regions:
        raise ValueError("--flank-kb widens --regions, which is not given.")
    if arguments.gene_sets and not arguments.regions:
        raise ValueError("--gene-sets needs --regions, to tell where its genes are.")
    if arguments.splines and not arguments.matrix:
        raise ValueError("--splines needs --matrix; genotypes have only three values.")
    if arguments.matrix and (arguments.scheduler or arguments.workers):
        raise ValueError(
            "--scheduler and --workers take genotype files. For a matrix, pass a Dask array in "
            "Python."
        )


def _set_aside(
    arguments: SimpleNamespace, source: Source, phenotype: Phenotype, adjusted_for: list[str]
) -> list[str]:
    """The columns of a matrix that are the phenotype or covariates, and so no features."""
    X, name = source.X, phenotype.name
    if not isinstance(X, Matrix):
        return []
    if arguments.pheno and name in X.features:
        log.warning("%s is the phenotype, so it is left out of the features.", name)
    names = [name, *([] if arguments.covar else adjusted_for)]
    return names + leaks.phenotype_columns(X.values, X.features, phenotype.values, name, names)


def _group(arguments: SimpleNamespace, source: Source, set_aside: list[str]) -> GroupIndex:
    """The groups, which leave out the columns `set_aside`."""
    features, is_matrix = source.features, isinstance(source.X, Matrix)
    names = features["id"].where(~features["id"].isin(set_aside), ".")
    if files := list(for_each_file(arguments, "groups", "groups_columns")):
        return grouping.from_lists(files, features.assign(id=names))
    if files := list(for_each_file(arguments, "regions", "regions_columns")):
        regions = grouping.regions_of(files, features)
        return grouping.in_regions(features, regions, arguments.flank_kb, arguments.gene_sets)
    if not is_matrix:
        return grouping.windows(features, count=arguments.window_variants, kb=arguments.window_kb)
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
    kept: np.ndarray,
    phenotype: Phenotype,
    coding: list[covariates.Covariate],
) -> dict[str, str]:
    kind = "features" if isinstance(source.X, Matrix) else "variants"
    memberships = np.bincount(index.columns, minlength=len(source.features))
    sizes = index.sizes
    counts = {
        "Samples": f"{kept.sum():,} used of {len(kept):,}",
        kind.capitalize(): (
            f"{(memberships > 0).sum():,} in groups, {(memberships > 1).sum():,} of them in "
            f"several; {(memberships == 0).sum():,} in none"
        ),
        "Groups": f"{len(index):,}, with sizes from {sizes.min():,} to {sizes.max():,} (median "
        f"{np.median(sizes):g})",
        "Covariates": ", ".join(covariate.name for covariate in coding) or "none",
    }
    if phenotype.classes:
        cases = int(phenotype.values[kept].sum())
        counts["Samples"] += f": {cases:,} cases, {kept.sum() - cases:,} controls"
    for name, value in counts.items():
        log.info("%s: %s.", name, value)
    return counts
