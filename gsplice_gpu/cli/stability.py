"""`gsplice stability`."""

from __future__ import annotations

from types import SimpleNamespace

import click
import pandas as pd

from . import job
from .cohort import Cohort
from .results import SHOWN, the_rest
from .study import Study

_NONE = "No group was selected in any half of the samples."


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "stability.log") as current:
        cohort = Cohort(arguments)
        trait = cohort.trait(cohort.phenotypes.only("stability"))
        study = Study(cohort, trait)
        study.counts(trait)
        frequency = study.settled(
            lambda own: own.analysis.stability(own.data, arguments.resamples, arguments.seed)
        )
        table = study.describe(pd.Index(study.index.labels).get_indexer(frequency.index))
        table["frequency"] = frequency.to_numpy()
        chosen = table[table["frequency"] > 0]
        leading = chosen[:SHOWN].to_string(index=False) if len(chosen) else _NONE
        current.output.record(leading)
        current.output.finish({"stability.tsv": table})
    if not arguments.quiet:
        click.echo(leading + the_rest(len(chosen), current.output.path("stability.tsv")))
