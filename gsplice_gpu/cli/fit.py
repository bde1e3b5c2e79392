"""`gsplice fit`, for one trait or many."""

from __future__ import annotations

import logging
import time
from collections.abc import Hashable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import click
import pandas as pd

from ..data.wording import option
from ..fitting.evidence import Fitted
from ..inference.confounding import ConfoundedError, Confounding
from ..io.output import file_names
from ..io.tables.text import examples
from . import job, results
from .cohort import Cohort, Trait
from .study import Study

log = logging.getLogger(__name__)

_FAILURES = (ValueError, OSError, RuntimeError, MemoryError)
_SUMMARY = (
    "trait status family samples cases selected explained inflation minus_log10_p groups prefix "
    "error"
)


def run(arguments: SimpleNamespace) -> None:
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise the pages
    # of most temporary arrays would be mapped anew, for 3% of a cohort's time.
    bytes(31 << 20)
    with job.start(arguments, "log") as current:
        if arguments.report:
            from ..plot import drawing

            drawing.require_matplotlib()  # now, not after the fit
        for name in ("annotate", "variant_tests"):
            if getattr(arguments, name) and arguments.matrix and not arguments.map:
                raise ValueError(
                    f"{option(name)} needs the positions of genotypes; a matrix has none."
                )
        failed = list[str]()
        for name in ("n", "cases", "controls", "sumstats_columns"):
            if getattr(arguments, name) and not arguments.sumstats:
                raise ValueError(f"{option(name)} describes --sumstats, which is not given.")
        if arguments.sumstats:
            from . import sumstats

            shown = sumstats.fit(arguments, current.output)
        elif len((cohort := Cohort(arguments)).phenotypes.names) == 1:
            shown = _fit_one(cohort, current.output)
        else:
            summary = (many := _ManyTraits(cohort, current)).fit()
            failed = summary["trait"][summary["status"] == "failed"].tolist()
            brief = summary.drop(columns=["groups", "prefix", "error"]).round(3)
            shown = brief.astype(object).where(brief.notna(), "").to_string(index=False)
            current.output.record(shown)
            current.output.finish({"traits.tsv": summary}, many.outputs.values())
    if shown and not arguments.quiet:
        click.echo(shown)
    if failed:
        raise ValueError(
            f"{len(failed)} of {len(summary)} traits could not be fitted: {examples(failed)}. "
            f"{current.output.path('traits.tsv')} gives the reasons."
        )


def _fit_one(cohort: Cohort, output: job.Output) -> str:
    trait = cohort.trait(cohort.phenotypes.names[0])
    first, started = Study(cohort, trait), time.perf_counter()

    def work(study: Study) -> str:
        with closing(study.each_fitted([trait])) as fits:
            if isinstance(fitted := next(fits), ValueError):
                raise fitted
            return _write(study, trait, fitted, time.perf_counter() - started, output)

    return first.settled(work)


def _write(study: Study, trait: Trait, fitted: Fitted, seconds: float, output: job.Output) -> str:
    binary = trait.phenotype.family == "binomial"
    cases = float(trait.phenotype.values[trait.kept].mean()) if binary else None
    counts = study.counts(trait)
    return results.write(study, trait.phenotype, counts, fitted, seconds, output, cases)


class _ManyTraits:
    """Traits are fitted in step where they can be, and each is written as soon as it is known."""

    def __init__(self, cohort: Cohort, current: job.Job) -> None:
        self._cohort, self._job, names = cohort, current, cohort.phenotypes.names
        cohort.covariates.read_all_but(names)
        self.outputs = dict(zip(names, map(current.output.branch, file_names(names)), strict=True))
        self._rows: dict[str, dict[str, Any]] = {}
        self._confounded: dict[str, Confounding] = {}  # those that wait for a mixed model

    def fit(self) -> pd.DataFrame:
        alike: dict[Hashable, dict[str, Trait]] = {}
        for name in self.outputs:
            with self._working_on(name):
                trait = self._cohort.trait(name)
                alike.setdefault(trait.design, {})[name] = trait
        self._cohort.share_kinship([next(iter(traits.values())) for traits in alike.values()])
        for traits in alike.values():
            with self._working_on(*traits):
                self._fit_alike(traits)
        rows = [{"trait": name, **self._rows[name]} for name in self.outputs]
        table = pd.DataFrame(rows, columns=_SUMMARY.split())
        return table.astype(dict.fromkeys(["samples", "cases", "selected"], "Int64"))

    def _fit_alike(self, traits: dict[str, Trait]) -> None:
        """They have the same samples and covariates."""
        study = Study(self._cohort, next(iter(traits.values())))
        self._write(study, traits)
        if waiting := {name: own for name, own in traits.items() if name not in self._rows}:
            self._write(study.allowing_for(self._confounded[next(iter(waiting))]), waiting)

    def _write(self, study: Study, traits: dict[str, Trait]) -> None:
        started = time.perf_counter()
        with closing(study.each_fitted(list(traits.values()))) as fits:
            for (name, trait), fitted in zip(traits.items(), fits, strict=True):
                with self._working_on(name):
                    self._record(name, study, trait, fitted, time.perf_counter() - started)
                started = time.perf_counter()

    def _record(
        self, name: str, study: Study, trait: Trait, fitted: Fitted | ValueError, seconds: float
    ) -> None:
        if isinstance(fitted, ConfoundedError):
            replace(study.analysis, family=trait.family).allowing_for(fitted.evidence)
            self._confounded[name] = fitted.evidence  # it is not refused
            return
        if isinstance(fitted, ValueError):
            raise fitted
        if name in self._confounded:
            fitted = fitted._replace(result=fitted.result.screened_by(self._confounded[name]))
        _write(study, trait, fitted, seconds, output := self.outputs[name])
        row = results.summary_row(trait, fitted.result)
        self._rows[name] = {"status": "fitted", "prefix": output.prefix, **row}

    @contextmanager
    def _working_on(self, *names: str) -> Iterator[None]:
        """Log to these traits. An error fails those that are not yet written, and no others."""
        label = f"{names[0]}: " * (len(names) == 1)
        with self._job.copying_to([self.outputs[name] for name in names], label):
            try:
                yield
            except _FAILURES as error:
                message = str(error) or "Out of memory."
                log.warning("Not fitted. %s", message)
                for name in names:
                    self._rows.setdefault(name, {"status": "failed", "error": message})
