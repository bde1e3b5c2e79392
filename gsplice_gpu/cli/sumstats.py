"""`gsplice fit --sumstats`: the genotype flags name a panel for LD."""

from __future__ import annotations

import time
from dataclasses import replace
from types import SimpleNamespace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import logit

from ..data.wording import Log, option
from ..fitting.result import Result
from ..fitting.sumstats.run import fitted, refuse_options
from ..io import Genotypes
from ..io.genotypes.sex import Sexes
from ..io.sumstats.aligning import aligned
from ..io.sumstats.reading import read_sumstats
from ..io.tables.phenotype import Phenotype
from ..io.tables.text import examples
from . import filters, job, results
from .cohort import analysis_of
from .conditions import named_variants
from .layout import Layout, counts_of, groups_of
from .sources import Source, open_source

log = Log(__name__)

_FOR_INDIVIDUALS = (
    "pheno pheno_id event_name offset_name case_label missing_values covar covar_name "
    "covar_categorical covar_id grm splines scheduler workers variant_tests"
)


class _Panel(NamedTuple):
    """The samples in view, and the variants that pass the filters or are conditioned on."""

    source: Source
    passing: np.ndarray
    conditions: np.ndarray

    @staticmethod
    def of(arguments: SimpleNamespace) -> _Panel:
        source = open_source(arguments)
        if not isinstance(X := source.X, Genotypes):
            raise ValueError("The panel of --sumstats must be genotypes. For a matrix, give --map.")
        named, rows = named_variants(arguments, source), filters.samples_in_view(arguments, source)
        conditions = source.features["id"].isin(named.features["id"] if named else []).to_numpy()
        passing = filters.features_in_view(arguments, source)
        passing[passing] = filters.by_counts(
            arguments, source.with_variants(passing), rows, Sexes.of(X)
        )
        source = source if rows.all() else replace(source, X=X[rows])
        return _Panel(source, passing, conditions).with_variants(passing | conditions)

    @property
    def genotypes(self) -> Genotypes:
        return cast(Genotypes, self.source.X)

    def with_variants(self, kept: np.ndarray) -> _Panel:
        if (lacking := self.conditions & ~kept).any():
            names = examples(self.source.features["id"][lacking])
            raise ValueError(f"The statistics have no usable row for {names}, to condition on.")
        return _Panel(self.source.with_variants(kept), self.passing[kept], self.conditions[kept])


def fit(arguments: SimpleNamespace, output: job.Output) -> str:
    """Write the results. Returns the groups, as a table for the screen."""
    refuse_options((analysis := analysis_of(arguments)).settings)
    table = _read(arguments)
    share = table.attrs["cases"] if arguments.family != "gaussian" else None
    if arguments.family == "binomial" and not share:
        raise ValueError("--family binomial needs --cases and --controls, for the intercept.")
    statistics = aligned(table, (panel := _Panel.of(arguments)).genotypes)
    del table
    panel, statistics = panel.with_variants(found := ~np.isnan(statistics.z)), statistics.of(found)
    index = groups_of(arguments, panel.source.with_variants(panel.passing))
    index = replace(index, columns=np.flatnonzero(panel.passing)[index.columns])
    samples = f"{np.median(statistics.n):,.0f}" + " effective" * statistics.log_odds
    samples += f" in the study, and {len(panel.genotypes):,} in the panel"
    counts = counts_of(panel.source, index, Samples=samples)
    layout, started = Layout(arguments), time.perf_counter()
    layout.arrange(replace(analysis, groups=index), panel.source.features, index)
    phenotype = Phenotype(
        arguments.pheno_name or arguments.sumstats.name, np.zeros(0), "gaussian", None
    )
    conditions = np.flatnonzero(panel.conditions).tolist()
    with fitted(layout.analysis, statistics, panel.genotypes, conditions) as own:
        if share:
            phenotype = phenotype._replace(family="binomial", classes=("1", "2"))
            own = own._replace(result=_with_odds(own.result, share))
        return results.write(layout, phenotype, counts, own, time.perf_counter() - started, output)


def _read(arguments: SimpleNamespace) -> pd.DataFrame:
    given = [option(name) for name in _FOR_INDIVIDUALS.split() if getattr(arguments, name)]
    if arguments.family not in ("auto", "gaussian", "binomial"):
        given.append(option("family", arguments.family))
    if given:
        raise ValueError(f"{given[0]} needs individual data, which summary statistics are not.")
    if odd := [pair for pair in arguments.sumstats_columns if "=" not in pair]:
        raise ValueError(f"--sumstats-columns takes pairs such as beta=EFFECT; got {odd[0]!r}.")
    return read_sumstats(
        arguments.sumstats,
        **{name: getattr(arguments, name) for name in ("n", "cases", "controls")},
        columns=dict(pair.split("=", 1) for pair in arguments.sumstats_columns),
        trait=arguments.pheno_name,
    )


def _with_odds(result: Result, share: float) -> Result:
    """A sample of average genotypes gets the odds of the study's `share` of cases."""
    coefficients = result.solution.coefficients._replace(level=float(logit(share)))
    return replace(result, solution=replace(result.solution, coefficients=coefficients))
