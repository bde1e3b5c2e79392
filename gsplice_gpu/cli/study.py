"""X, covariates, groups and an analysis, for the traits that share them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..data.groups import GroupIndex
from ..data.splines import natural_basis, quantile_knots
from ..families.family import require
from ..fitting.analysis import Analysis
from ..fitting.evidence import Fitted
from ..fitting.inputs import Data
from ..inference.confounding import Confounding
from ..io.tables import covariates
from ..io.tables.matrix import Matrix
from . import filters
from .cohort import Cohort, Trait
from .conditions import Conditions
from .layout import Layout, counts_of, groups_of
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


class Study(Layout):
    """Everything that a fit needs. `data` are those of the trait that it was made for."""

    def __init__(self, cohort: Cohort, trait: Trait) -> None:
        super().__init__(arguments := cohort.arguments)
        if getattr(arguments, "variant_tests", False):
            require(trait.family.name, lambda kind: not kind.stacked, "--variant-tests")
        kept = trait.kept
        passing = filters.by_counts(arguments, cohort.source, kept, cohort.sexes)
        source = cohort.source.with_variants(passing)
        frame = cohort.covariates.frame(trait.covariates)[kept]
        self.coding = covariates.describe(frame)
        numeric = [own.name for own in self.coding if own.levels is None]
        self.ranges = {
            name: [float(frame[name].min()), float(frame[name].max())] for name in numeric
        }
        index = groups_of(arguments, source, trait.set_aside)
        self._counts = counts_of(
            source, index, Covariates=", ".join(own.name for own in self.coding) or "none"
        )
        coded, kinship = covariates.encode(self.coding, frame), None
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
            # Variants in no group are part of the polygenic effect, or have tests of their own.
            every = (mixed and kinship is None) or getattr(arguments, "variant_tests", False)
            if not every or isinstance(source.X, Matrix):
                columns, index = index.subset(np.arange(len(index)))
            X, features, groups = source.subset(kept, columns), features.iloc[columns], index
            if arguments.splines:
                X, groups, self.knots = _expand(X, index, arguments.splines)
            data = Data.check(X, self._rows, None, coded, kinship)
        self.data = replace(data, y=self.y(trait))
        self.arrange(replace(analysis, groups=groups), features, index)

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


def _expand(X: np.ndarray, index: GroupIndex, df: int) -> tuple[np.ndarray, GroupIndex, np.ndarray]:
    """The spline basis of X, the same groups over its columns, and the knots."""
    knots = quantile_knots(X, df)
    return natural_basis(X, knots), index.widened(np.full(X.shape[1], df)), knots
