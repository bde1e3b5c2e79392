"""`gsplice demo`: a simulated study, fitted with the command that a user would type."""

from __future__ import annotations

import shlex
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd

from ..data.wording import counted
from ..io.output import write_together
from . import demo_data, main


def run(arguments: SimpleNamespace) -> None:
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    files, planted = demo_data.common_variants(rng := np.random.default_rng(0))
    studies = {
        "demo": files,
        "rare": demo_data.rare_variants(rng),
        "expression": demo_data.expression(rng),
        "lines": demo_data.inbred_lines(rng),
    }
    write_together(
        {
            folder / f"{name}.{end}": text
            for name, own in studies.items()
            for end, text in own.items()
        }
    )
    stem = str(folder / "demo")
    command = ["fit", "--bfile", stem, "--pheno", f"{stem}.pheno", "--covar", f"{stem}.covar"]
    command += ["--regions", f"{stem}.genes.txt", "--out", stem]
    click.echo(f"$ gsplice {shlex.join(command)}")
    main(command, standalone_mode=False)
    found = set(pd.read_csv(f"{stem}.groups.tsv", sep="\t")["group"])
    click.echo(f"\n{'gene':<10}{'planted':<9}found")
    for gene in sorted(planted | found):
        click.echo(
            f"{gene:<10}{'yes' if gene in planted else 'no':<9}{'yes' if gene in found else 'no'}"
        )
    click.echo(
        f"Found {len(planted & found)} of {len(planted)} planted genes, and "
        f"{counted(len(found - planted), 'other')}."
    )
