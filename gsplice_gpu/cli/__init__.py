"""The `gsplice` command. Only click is imported until a command runs, so --help is quick."""

from __future__ import annotations

import atexit
import gc
import os
import sys
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import click

from .. import __version__
from . import flags, options


def _run(command: str, arguments: dict[str, Any]) -> None:
    """Run the module of that name. A user's mistake becomes one message and exit status 1."""
    if arguments.get("threads") and "numpy" not in sys.modules:
        # Apple's Accelerate can be limited only before it is loaded.
        os.environ["VECLIB_MAXIMUM_THREADS"] = str(arguments["threads"])
    try:
        import_module(f".{command}", __name__).run(SimpleNamespace(**arguments))
    except BrokenPipeError:
        raise
    except (ValueError, OSError, ImportError, RuntimeError) as error:
        raise click.ClickException(str(error)) from error
    except MemoryError as error:
        raise click.ClickException(
            f"Out of memory ({error}). Use smaller groups, a lower --max-size, or more memory."
        ) from error


def program() -> None:
    """The entry point of a process that runs one command and ends."""
    # Imports and tables make objects by the hundred thousand and no garbage.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    main(prog_name="gsplice")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def main() -> None:
    """Find the best few groups of predictors among very many."""


@main.command("fit", cls=flags.Sectioned)
@options.analysis
@options.sumstats
@flags.section(
    "Output",
    options.out,
    click.option(
        "--credible-sets",
        is_flag=True,
        help="Also write PREFIX.credible.tsv: for each selected group, the groups that could carry "
        "its signal instead, up to 95% probability.",
    ),
    click.option(
        "--variant-tests",
        is_flag=True,
        help="Also write PREFIX.variants.tsv: every variant's own test, as a GWAS-SSF file.",
    ),
    flags.one_file(
        "--annotate", "Name the genes that each group overlaps, from a file as for --regions."
    ),
    click.option(
        "--report",
        is_flag=True,
        help="Also write PREFIX.report.html, its figures as PDF files, and the credible sets. "
        "Needs Matplotlib.",
    ),
)
@options.devices
@options.running
def _fit(**arguments: Any) -> None:
    """Select the groups that explain a trait, and fit them.

    Writes the selected groups to PREFIX.groups.tsv, every group's marginal test to .tests.tsv, a
    scoring file to .coef.tsv, the models tried to .path.tsv, the model to .model.json, and a .log.
    With several traits, each has its PREFIX.TRAIT files, and PREFIX.traits.tsv sums them up.
    A group may have up to 5,000 variants or features.
    """
    _run("fit", arguments)


@main.command("stability", cls=flags.Sectioned)
@options.analysis
@flags.section(
    "Resampling and output",
    click.option(
        "--resamples", type=click.IntRange(1), metavar="N", default=100, help="Halves to draw."
    ),
    click.option(
        "--seed", type=click.IntRange(0), metavar="N", default=0, help="Their random seed."
    ),
    options.out,
)
@options.devices
@options.running
def _stability(**arguments: Any) -> None:
    """Count how often each group is selected in random halves of the samples.

    Writes PREFIX.stability.tsv and .stability.log.
    """
    _run("stability", arguments)


@main.command("predict", cls=flags.Sectioned)
@flags.section(
    "Model",
    flags.one_file("--model", "A PREFIX.model.json from `gsplice fit`.", required=True),
    click.option(
        "--max-absent",
        type=click.FloatRange(0, 1),
        metavar="SHARE",
        default=0.2,
        help="Stop if more than this share of the model's variants, or of its score's "
        "variance, is not in the genotypes.",
    ),
    click.option(
        "--extrapolate", is_flag=True, help="Allow covariates far outside their training range."
    ),
)
@options.sources
@options.samples
@options.traits_to_score
@flags.section("Output", options.out)
@options.running
def _predict(**arguments: Any) -> None:
    """Predict a trait with a saved model.

    Writes PREFIX.pred.tsv, .match.tsv and .pred.log; with --pheno or --pheno-name, also
    .accuracy.tsv.
    """
    _run("predict", arguments)


@main.command("demo")
@click.option(
    "--out", type=click.Path(file_okay=False), default="gsplice-demo", help="Folder to write."
)
def _demo(**arguments: Any) -> None:
    """Simulate a small PLINK study, fit it, and show found against planted genes.

    The folder also gets the other data of the manual's how-tos.
    """
    _run("demo", arguments)


@main.command("devices")
@click.option(
    "--benchmark",
    is_flag=True,
    help="Also fit a simulated cohort on each device, check that they agree, and print each "
    "phase's time as a table for a bug report. It takes about a minute.",
)
def _devices(**arguments: Any) -> None:
    """Show the backends, their versions and memory, and run their self-checks."""
    _run("devices", arguments)
