"""What surrounds every command: its log, its threads, its cluster and its output files."""

from __future__ import annotations

import csv
import logging
import os
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace

import click

from .. import __version__
from ..backend import threads
from ..data.wording import naming_flags
from ..io.output import write_together

log = logging.getLogger("gsplice_gpu")

#: By the suffix of a command's log, the results that only some of its runs write.
_OPTIONAL = {
    "log": "groups.tsv tests.tsv coef.tsv path.tsv model.json credible.tsv baseline.tsv "
    "report.html traits.tsv",
    "pred.log": "accuracy.tsv",
}


def _timed(line: str) -> str:
    return f"{time.strftime('%H:%M:%S')} {line}"


def _prefixes(summary: str) -> set[str]:
    """The names under which a table of many traits says that they were written."""
    rows = csv.DictReader(summary.splitlines(), delimiter="\t")
    return {Path(row.get("prefix") or "NA").name for row in rows} - {"NA", ""}


@dataclass
class Output:
    """The files under one prefix. The log is written with the results, or not at all."""

    prefix: str
    log_suffix: str
    inputs: list[Path]
    lines: list[str]
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)

    def path(self, suffix: str) -> Path:
        return Path(f"{self.prefix}.{suffix}")

    def branch(self, name: str) -> Output:
        """The output for one trait of many, with the log so far."""
        lines, warnings = list(self.lines), list(self.warnings)
        return replace(self, prefix=f"{self.prefix}.{name}", lines=lines, warnings=warnings)

    def add(self, line: str, serious: bool) -> str:
        """Returns the line as it is shown."""
        self.warnings += [line] * serious
        self.lines.append(_timed(shown := "Warning: " * serious + line))
        return shown

    def record(self, table: str) -> None:
        """Put a table in the log, but not on the screen."""
        self.lines += ["", table, ""] * bool(table)

    def _older(self, contents: dict[str, str]) -> list[Path]:
        """An earlier run's results that this one does not replace."""
        suffixes = _OPTIONAL.get(self.log_suffix, "").split()
        paths = [self.path(suffix) for suffix in suffixes if suffix not in contents]
        if "traits.tsv" in suffixes and (summary := self.path("traits.tsv")).is_file():
            gone = _prefixes(summary.read_text("utf-8", "replace"))
            gone -= _prefixes(contents.get("traits.tsv", ""))
            paths += [
                summary.with_name(f"{name}.{end}") for name in sorted(gone) for end in suffixes
            ]
        return list(filter(Path.is_file, paths))

    def finish(self, contents: dict[str, str]) -> None:
        files = {self.path(suffix): content for suffix, content in contents.items()}
        for path in files:
            if path.exists() and any(map(path.samefile, filter(Path.exists, self.inputs))):
                raise ValueError(f"--out would overwrite the input {path}; choose another prefix.")
        if older := self._older(contents):
            log.warning(
                "Results of an earlier run remain under this prefix: %s. Remove them, or they may "
                "be taken for this run's.",
                ", ".join(map(str, older)),
            )
        written = f"Results: {', '.join(map(str, files))}"
        ended = f"Finished in {time.monotonic() - self.started:.1f} s."
        text = "\n".join([*self.lines, _timed(written), _timed(ended), ""])
        write_together({**files, self.path(self.log_suffix): text})
        log.info(written)


class Job(logging.Handler):
    """Sends each line of the log to the screen and to the outputs that it concerns."""

    def __init__(self, arguments: SimpleNamespace, log_suffix: str) -> None:
        super().__init__()
        self._quiet, self._label, self._branches = arguments.quiet, "", list[Output]()
        given = (v if isinstance(v, tuple) else [v] for v in vars(arguments).values())
        inputs = [path for paths in given for path in paths if isinstance(path, Path)]
        lines = [
            f"gsplice {__version__}, started {time.strftime('%Y-%m-%d %H:%M:%S %Z')}",
            shlex.join(["gsplice", *sys.argv[1:]]),
        ]
        self.output = Output(arguments.out, log_suffix, inputs, lines)
        folder = self.output.path(log_suffix).parent
        if not os.path.basename(arguments.out):
            raise ValueError(f"--out {arguments.out} is a folder; add a file prefix to it.")
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise ValueError(f"--out: the folder {folder} does not exist or cannot be written to.")

    def emit(self, record: logging.LogRecord) -> None:
        line, serious = record.getMessage(), record.levelno >= logging.WARNING
        for branch in self._branches:
            branch.add(line, serious)
        shown = self.output.add(self._label + line, serious)
        if serious or not self._quiet:
            click.echo(shown, err=True)

    @contextmanager
    def copying_to(self, branches: list[Output], label: str) -> Iterator[None]:
        """Lines also go to `branches`, and elsewhere begin with `label`."""
        before = self._branches, self._label
        self._branches, self._label = branches, label
        try:
            yield
        finally:
            self._branches, self._label = before


@contextmanager
def start(arguments: SimpleNamespace, log_suffix: str) -> Iterator[Job]:
    job, level, propagates = Job(arguments, log_suffix), log.level, log.propagate
    log.propagate = False  # a library may give the root logger a handler of its own
    log.addHandler(job)
    log.setLevel(logging.INFO)
    try:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            stack.enter_context(naming_flags())
            warnings.filterwarnings("always", module="gsplice_gpu")
            warnings.showwarning = lambda message, *_, **__: log.warning("%s", message)
            for note in arguments.repeated:
                log.warning("%s", note)
            if arguments.threads:
                stack.enter_context(threads.exactly(arguments.threads))
            if getattr(arguments, "scheduler", None) or getattr(arguments, "workers", None):
                if arguments.grm:
                    raise ValueError(
                        "--grm cannot be used on Dask: give --mixed in its place, or drop "
                        "--scheduler or --workers."
                    )
                from .cluster import connect

                stack.enter_context(connect(arguments))
            yield job
    finally:
        log.removeHandler(job)
        log.setLevel(level)
        log.propagate = propagates
