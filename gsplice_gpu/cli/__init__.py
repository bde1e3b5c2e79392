"""The `gsplice` command. Only click is imported until a command runs, so --help is quick."""

from __future__ import annotations

import atexit
import gc
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import click

from .. import __version__
from . import options


def _run(command: str, arguments: dict[str, Any]) -> None:
    """Run the module of that name. A user's mistake becomes one message and exit status 1."""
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
    # Imports make objects by the hundred thousand and no garbage, and none matters at the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    main(prog_name="gsplice")


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__)
def main() -> None:
    """Find the best few groups of predictors among very many."""


@main.command("fit")
@options.analysis
@click.option(
    "--report", is_flag=True, help="Also write PREFIX.report.html (needs the plot extra)."
)
def _fit(**arguments: Any) -> None:
    """Select groups and fit them.

    Writes PREFIX.groups.tsv, .coef.tsv, .path.tsv, .model.json and .log. A group may have up to
    5,000 variants or features.
    """
    _run("fit", arguments)


@main.command("stability")
@options.analysis
@click.option("--resamples", type=click.IntRange(1), default=100, help="Half-samples to draw.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seed of the half-samples.")
def _stability(**arguments: Any) -> None:
    """Count how often each group is selected in halves of the samples.

    Writes PREFIX.stability.tsv and .stability.log.
    """
    _run("stability", arguments)


@main.command("predict")
@options.one_file("--model", required=True, help="A PREFIX.model.json from `fit`.")
@options.sources
@options.covar
@click.option(
    "--max-absent",
    type=click.FloatRange(0, 1),
    default=0.2,
    help="The largest share of the model's variants that may be absent.",
)
@options.common
def _predict(**arguments: Any) -> None:
    """Score samples with a saved model.

    Writes PREFIX.pred.tsv and .pred.log.
    """
    _run("predict", arguments)


@main.command("demo")
@click.option(
    "--out", type=click.Path(file_okay=False), default="gsplice-demo", help="Folder to write."
)
def _demo(**arguments: Any) -> None:
    """Simulate a small PLINK study, fit it, and show found against planted genes."""
    _run("demo", arguments)


@main.command("devices")
def _devices() -> None:
    """Show the backends, their versions and memory, and run their self-checks."""
    _run("devices", {})
