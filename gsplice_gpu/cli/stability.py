"""`gsplice stability`."""

from __future__ import annotations

from types import SimpleNamespace

import click
import pandas as pd

from ..io.output import to_tsv
from ..stability import stability_selection
from . import job
from .study import load_study


def run(arguments: SimpleNamespace) -> None:
    with job.start(arguments, "stability.log") as current:
        study = load_study(arguments)
        frequency = stability_selection(
            study.estimator,
            n_resamples=arguments.resamples,
            random_state=arguments.seed,
            **study.data,
        )
        table = study.describe(pd.Index(study.index.labels).get_indexer(frequency.index))
        table["frequency"] = frequency.to_numpy()
        current.finish({"stability.tsv": to_tsv(table)})
    if not arguments.quiet:
        click.echo(table.head(10).to_string(index=False))
