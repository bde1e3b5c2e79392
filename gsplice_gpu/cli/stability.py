"""`gsplice stability`."""

from __future__ import annotations

from types import SimpleNamespace

import click
import pandas as pd

from ..io.output import to_tsv
from . import job
from .cohort import Cohort
from .study import Study


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "stability.log") as current:
        cohort = Cohort(arguments)
        trait = cohort.trait(cohort.phenotypes.only("stability"))
        study = Study(cohort, trait)
        study.counts(trait)
        frequency = study.analysis.stability(study.data, arguments.resamples, arguments.seed)
        table = study.describe(pd.Index(study.index.labels).get_indexer(frequency.index))
        table["frequency"] = frequency.to_numpy()
        current.output.record(leading := table.head(10).to_string(index=False))
        current.output.finish({"stability.tsv": to_tsv(table)})
    if not arguments.quiet:
        click.echo(leading)
