"""A small PLINK study on disk, and ways to run commands on it."""

import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from gsplice_gpu.cli import main
from tests.support.data import imputed, random_calls, write_plink

needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def plink2(arguments):
    subprocess.run(
        ["plink2", "--memory", "700", *arguments.split()], check=True, capture_output=True
    )


def gsplice(command):
    """Run a command that must succeed, and return all that it printed."""
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


def refused(command):
    """Run a command that must fail without a traceback, and return its one message."""
    result = CliRunner().invoke(main, shlex.split(command), catch_exceptions=False)
    assert result.exit_code != 0, result.output
    assert result.stderr.count("Error:") == 1
    return result.stderr.partition("Error:")[2]


def table(path):
    return pd.read_csv(
        path, sep="\t", dtype=dict.fromkeys(["FID", "IID", "chrom", "lead_chrom"], str)
    )


def selected(flags):
    """The sorted labels that `gsplice fit` selects, and all that it printed."""
    output = gsplice(f"fit {flags} --out out")
    return sorted(table("out.groups.tsv")["group"].astype(str)), output


class Study:
    """`s.bed` has 201 samples and 60 variants. rs12 and rs41 act on y, which is in the .fam."""

    def __init__(self, folder: Path):
        rng = np.random.default_rng(0)
        self.folder, self.calls = folder, random_calls(rng, 201, 60)
        self.calls[:, [12, 41]] = rng.binomial(2, 0.4, (201, 2))
        self.calls[:9, 12] = np.nan
        self.dense = imputed(self.calls)
        self.y = (
            self.dense[:, 12] - 0.7 * self.dense[:, 41] + 0.4 * rng.standard_normal(201)
        ).round(4)
        self.ids = pd.DataFrame(
            {"FID": [f"F{i}" for i in range(201)], "IID": [f"I{i}" for i in range(201)]}
        )
        self.covariates = self.ids.assign(
            age=rng.normal(50, 9, 201).round(2), site=rng.choice(["north", "south", "west"], 201)
        )
        write_plink(folder / "s", self.calls, self.y)

    def write(self, name, frame, **options):
        frame.to_csv(self.folder / name, **{"sep": "\t", "index": False, "na_rep": "NA", **options})

    def fit(self, flags="", source="--bfile s", groups="--window-variants 5"):
        """The weights by variant, with one for each of a group's unless `flags` say otherwise."""
        flags += " --effects all" * ("--effects" not in flags)
        self.output = gsplice(f"fit {source} {groups} --out out {flags}")
        return table("out.coef.tsv").set_index("id")["weight"]
