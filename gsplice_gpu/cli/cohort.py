"""What the traits of one command share: the files, read once; and each trait's samples."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from ..data.wording import Log
from ..families.cox import checked_survival
from ..families.family import FAMILIES, Family, require
from ..families.gaussian import Gaussian
from ..families.multinomial import check_classes
from ..families.poisson import checked_counts
from ..fitting.analysis import Analysis
from ..fitting.effects import require_one_predictor
from ..io.genotypes.sex import Sexes
from ..io.tables import leaks
from ..io.tables.matrix import Matrix
from ..io.tables.phenotype import Phenotype
from ..io.tables.text import examples
from . import filters
from .conditions import named_variants
from .covariates import CovariateFiles
from .phenotypes import Phenotypes
from .sources import open_source

if TYPE_CHECKING:
    from ..io.genotypes.kinship import KinshipFile

log = Log(__name__)


class Trait(NamedTuple):
    """A phenotype, and what it is fitted with.

    Attributes
    ----------
    kept : which samples of X are analysed.
    covariates : the names of its covariates.
    set_aside : the columns of a matrix that are no features.
    sexes : those of its samples, if it is tested on sex chromosomes.
    """

    phenotype: Phenotype
    kept: np.ndarray
    covariates: tuple[str, ...]
    set_aside: tuple[str, ...]
    sexes: Sexes | None

    @property
    def family(self) -> type[Family]:
        return FAMILIES[self.phenotype.family]

    @property
    def cases(self) -> int | None:
        """The number of cases, or of events."""
        phenotype = self.phenotype
        if not (phenotype.event or len(phenotype.classes or ()) == 2):
            return None
        return int(next(iter(phenotype.outcomes.values()))[self.kept].sum())

    @property
    def design(self) -> Hashable:
        """Equal for traits that differ in nothing but their values."""
        return (
            self.kept.tobytes(),
            self.covariates,
            self.set_aside,
            self.family.stacked,
            not self.sexes,
        )


def analysis_of(arguments: SimpleNamespace) -> Analysis:
    """This refuses bad options before any file is read."""
    mixed = "auto" if arguments.mixed is None else arguments.mixed
    parameters = vars(arguments) | {"verbose": not arguments.quiet, "mixed": mixed}
    if arguments.grm and arguments.mixed is False:
        raise ValueError("--grm is the kinship of a mixed model, and --no-mixed asks for none.")
    analysis = Analysis.from_parameters(Gaussian, parameters)
    _check_grouping(arguments)
    return analysis


class Cohort:
    def __init__(self, arguments: SimpleNamespace) -> None:
        self.analysis = analysis_of(arguments)
        family = arguments.family.replace("auto", "gaussian")
        if arguments.mixed or arguments.grm:
            require(family, lambda kind: kind.mixed, "A mixed model (--mixed or --grm)")
        require_one_predictor(family, arguments.effects)
        if getattr(arguments, "credible_sets", False):
            require(family, lambda kind: not kind.stacked, "--credible-sets")
        self.arguments, source = arguments, open_source(arguments)
        self.conditions = named_variants(arguments, source)
        self._in_view = filters.samples_in_view(arguments, source)
        wanted = filters.features_in_view(arguments, source)
        if isinstance(source.X, Matrix):  # the others may still be phenotypes and covariates
            self.source, self._unwanted = source, source.features["id"][~wanted].tolist()
            self.sexes = None
        else:
            self.sexes, self._unwanted = Sexes.of(source.X), []
            self.source = replace(source, X=self.sexes.masked(source.X)).with_variants(wanted)
        self.phenotypes = Phenotypes(arguments, self.source)

    @cached_property
    def covariates(self) -> CovariateFiles:
        return CovariateFiles(self.arguments, self.source)

    @cached_property
    def kinship(self) -> tuple[KinshipFile, np.ndarray]:
        """The file of --grm, and its row for each sample of X."""
        from ..io.genotypes.kinship import KinshipFile

        file = KinshipFile(self.arguments.grm)
        return file, file.rows_for(self.source.X.samples)

    def share_kinship(self, traits: Sequence[Trait]) -> None:
        """Read --grm once for all their samples. If that fails, each trait tries for its own."""
        if self.arguments.grm and len(traits) > 1:
            file, rows = self.kinship
            with suppress(ValueError, OSError, MemoryError):
                file.hold(rows[np.any([trait.kept for trait in traits], axis=0)])

    def trait(self, name: str) -> Trait:
        phenotype = self.phenotypes.read(name, self._in_view)
        frame = offered = self.covariates.for_trait(list(phenotype.outcomes))
        for own, values in phenotype.outcomes.items():
            frame = leaks.without_phenotype(frame, values, own)
        kept = self._analysed(phenotype, frame)
        set_aside = self._set_aside(phenotype, list(offered))
        X = self.source.X
        predictors = {*frame, *(X.features.difference(set_aside) if isinstance(X, Matrix) else ())}
        if others := [other for other in self.phenotypes.names if other in predictors]:
            raise ValueError(
                f"Other traits are among the covariates or features of {name}: {examples(others)}. "
                "--covar-name and --exclude can leave them out. To keep them in, fit it alone."
            )
        sexes = self.sexes and self.sexes.rows(kept)
        if isinstance(X, Matrix) or not (sexes and sexes.apply_to(X, phenotype.values[kept])):
            sexes = None
        return Trait(phenotype, kept, tuple(frame), tuple(set_aside), sexes)

    def _analysed(self, phenotype: Phenotype, covariates: pd.DataFrame) -> np.ndarray:
        measured = phenotype.measured
        kept = measured & covariates.notna().all(axis=1).to_numpy()
        log.info(
            "%d samples are used; %d [has|have] a missing phenotype, and %d more a missing "
            "covariate.",
            *(kept.sum(), (self._in_view & ~measured).sum(), (measured & ~kept).sum()),
        )
        if self.arguments.grm:
            file, rows = self.kinship
            if absent := int((kept & (rows < 0)).sum()):
                log.warning(
                    "%d more sample[ is|s are] left out, for not being in %s.", absent, file.path
                )
            kept &= rows >= 0
        if kept.sum() < 2:
            raise ValueError("Fewer than 2 samples have the phenotype and all covariates.")
        _check_values(phenotype, kept)
        return kept

    def _set_aside(self, phenotype: Phenotype, adjusted_for: list[str]) -> list[str]:
        if not isinstance(X := self.source.X, Matrix):
            return []
        names = [
            *phenotype.columns,
            *self._unwanted,
            *self.covariates.of_the_data(adjusted_for),
        ]
        for name, values in phenotype.outcomes.items():
            if self.arguments.pheno and name in X.features and name not in self._unwanted:
                log.warning("%s is the phenotype, so it is left out of the features.", name)
            names += leaks.phenotype_columns(X.values, X.features, values, name, names)
        return X.features[X.features.isin(names)].tolist()


def _check_values(phenotype: Phenotype, kept: np.ndarray) -> None:
    name, values, family, classes = phenotype[:4]
    if family == "binomial" and np.ptp(values[kept]) == 0:
        raise ValueError("The samples that have all covariates are all cases, or all controls.")
    if family == "multinomial":
        check_classes(values[kept], classes or (), name)
    if family in ("poisson", "cox"):
        check = checked_counts if family == "poisson" else checked_survival
        check(values[:, 0], values[:, 1], kept, name)


def _check_grouping(arguments: SimpleNamespace) -> None:
    flags = ("window_variants", "window_kb", "regions", "groups")
    given = [flag for flag in flags if getattr(arguments, flag)]
    if len(given) > 1:
        raise ValueError("Give only one of --window-variants, --window-kb, --regions and --groups.")
    is_matrix = arguments.matrix and not arguments.map
    if is_matrix and (arguments.window_kb or arguments.regions):
        raise ValueError("A matrix has no positions: give --map, --groups or --window-variants.")
    if arguments.flank_kb and not arguments.regions:
        raise ValueError("--flank-kb widens --regions, which is not given.")
    if arguments.gene_sets and not arguments.regions:
        raise ValueError("--gene-sets needs --regions, to tell where its genes are.")
    if arguments.splines and not is_matrix:
        raise ValueError("--splines needs --matrix; genotypes have only three values.")
    if is_matrix and (arguments.scheduler or arguments.workers):
        raise ValueError(
            "--scheduler and --workers take genotype files. For a matrix, pass a Dask array in "
            "Python."
        )
