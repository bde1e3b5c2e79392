"""What surrounds every command: its log, its threads, its cluster and its output files."""

from __future__ import annotations

import logging
import os
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import SimpleNamespace

import click

from .. import __version__
from ..backend import threads
from ..io.output import write_together

log = logging.getLogger("gsplice_gpu")


def _timed(line: str) -> str:
    return f"{time.strftime('%H:%M:%S')} {line}"


class Job(logging.Handler):
    """Collects the log, which is written with the results, and only if there are results."""

    def __init__(self, arguments: SimpleNamespace, log_suffix: str) -> None:
        super().__init__()
        self.prefix, self._quiet, self._log_suffix = arguments.out, arguments.quiet, log_suffix
        given = (v if isinstance(v, tuple) else [v] for v in vars(arguments).values())
        self._inputs = [path for paths in given for path in paths if isinstance(path, Path)]
        self._started, began = time.monotonic(), time.strftime("%Y-%m-%d %H:%M:%S %Z")
        self.lines = [
            f"gsplice {__version__}, started {began}",
            shlex.join(["gsplice", *sys.argv[1:]]),
        ]
        self.warnings: list[str] = []
        folder = self.path(log_suffix).parent
        if not os.path.basename(self.prefix):
            raise ValueError(f"--out {self.prefix} is a folder; add a file prefix to it.")
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"--out: the folder {folder} does not exist or cannot be written to.")

    def path(self, suffix: str) -> Path:
        return Path(f"{self.prefix}.{suffix}")

    def emit(self, record: logging.LogRecord) -> None:
        line, serious = record.getMessage(), record.levelno >= logging.WARNING
        if serious:
            self.warnings.append(line)
            line = f"Warning: {line}"
        self.lines.append(_timed(line))
        if serious or not self._quiet:
            click.echo(line, err=True)

    def record(self, table: str) -> None:
        """Put a table in the log, but not on the screen."""
        self.lines += ["", table, ""] * bool(table)

    def finish(self, contents: dict[str, str]) -> None:
        files = {self.path(suffix): content for suffix, content in contents.items()}
        for path in files:
            if path.exists() and any(map(path.samefile, filter(Path.exists, self._inputs))):
                raise ValueError(f"--out would overwrite the input {path}; choose another prefix.")
        written = f"Results: {', '.join(map(str, files))}"
        ended = f"Finished in {time.monotonic() - self._started:.1f} s."
        text = "\n".join([*self.lines, _timed(written), _timed(ended), ""])
        write_together({**files, self.path(self._log_suffix): text})
        log.info(written)


@contextmanager
def start(arguments: SimpleNamespace, log_suffix: str) -> Iterator[Job]:
    job, level = Job(arguments, log_suffix), log.level
    log.addHandler(job)
    log.setLevel(logging.INFO)
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            warnings.filterwarnings("always", module="gsplice_gpu")
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            if arguments.threads:
                stack.enter_context(threads.exactly(arguments.threads))
            if getattr(arguments, "scheduler", None) or getattr(arguments, "workers", None):
                if arguments.mixed or arguments.grm:
                    raise ValueError(
                        "A mixed model cannot be fitted on Dask: drop --scheduler or --workers."
                    )
                from .cluster import connect

                stack.enter_context(connect(arguments))
            yield job
    finally:
        log.removeHandler(job)
        log.setLevel(level)
