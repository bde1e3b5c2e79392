"""`gsplice stability`."""

from __future__ import annotations

from types import SimpleNamespace

import click
import pandas as pd

from ..io.output import to_tsv
from . import job
from .study import load_study


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "stability.log") as current:
        study = load_study(arguments)
        frequency = study.analysis.stability(study.data, arguments.resamples, arguments.seed)
        table = study.describe(pd.Index(study.index.labels).get_indexer(frequency.index))
        table["frequency"] = frequency.to_numpy()
        current.record(leading := table.head(10).to_string(index=False))
        current.finish({"stability.tsv": to_tsv(table)})
    if not arguments.quiet:
        click.echo(leading)
