"""Variants as covariates: --condition and --condition-list."""

from __future__ import annotations

import logging
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..columns.coefficients import Coefficients
from ..fitting.solution import Solution
from ..io import Genotypes
from ..io.genotypes.filters import listed_words
from ..io.tables.text import examples
from .sources import Source

log = logging.getLogger(__name__)


def named_variants(arguments: SimpleNamespace, source: Source) -> Source | None:
    """Those that the flags name, among all of the files' variants, whatever the filters leave."""
    if not (arguments.condition or arguments.condition_list):
        return None
    if not isinstance(source.X, Genotypes):
        raise ValueError("--condition takes variants. For a column of a matrix, give --covar-name.")
    ids = source.features["id"]
    words = {*arguments.condition, *listed_words(arguments.condition_list)} - {"."}
    found = ids[wanted := ids.isin(words).to_numpy()]
    if absent := [name for name in arguments.condition if name not in set(found)]:
        raise ValueError(
            f"--condition names {examples(absent)}, which {source.name} does not have."
        )
    if found.empty:
        raise ValueError(f"--condition-list names no variant of {source.name}.")
    if found.duplicated().any():
        raise ValueError(
            f"{examples(found[found.duplicated()].unique())} is the ID of several variants, so it "
            "cannot be conditioned on. Set IDs with `plink2 --set-all-var-ids`."
        )
    if absent := sorted(word for word in words - set(found) if not set(word) & set(" ,;")):
        log.warning("--condition-list has IDs that the data lack: %s.", examples(absent))
    return source.with_variants(wanted)


class Conditions(NamedTuple):
    """The variants, and their calls in the analysed samples, with the mean for a missing one."""

    variants: pd.DataFrame
    calls: np.ndarray

    @staticmethod
    def of(source: Source, kept: np.ndarray) -> Conditions:
        calls = source.subset(kept, np.arange(len(source.features))).to_numpy()
        gaps = np.isnan(calls)
        calls = np.where(gaps, np.nansum(calls, axis=0) / np.maximum((~gaps).sum(axis=0), 1), calls)
        if (constant := np.ptp(calls, axis=0) == 0).any():
            log.warning(
                "These variants do not vary in the analysed samples, so conditioning on them does "
                "nothing: %s.",
                examples(source.features["id"][constant]),
            )
        return Conditions(source.features, calls)

    def among_variants(
        self, solution: Solution, features: pd.DataFrame
    ) -> tuple[Solution, pd.DataFrame]:
        """A solution whose last covariates are these, with them as variants in their place; and
        `features` with a row for each."""
        ids, fitted = self.variants["id"], solution.coefficients
        features = pd.concat(
            [features, self.variants[~ids.isin(features["id"])]], ignore_index=True
        )
        own = features["id"][features["id"].isin(ids)]
        columns = own.index.to_numpy()[pd.Index(own).get_indexer(pd.Index(ids))]
        means, (others, weights) = self.calls.mean(axis=0), np.split(fitted.covariates, [-len(ids)])
        added = Coefficients(columns, means, weights, others[:0], means @ weights)
        return replace(
            solution, coefficients=fitted._replace(covariates=others).plus(added)
        ), features
