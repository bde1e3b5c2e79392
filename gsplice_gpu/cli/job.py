"""What surrounds every command: its log, its threads, its cluster and its output files."""

from __future__ import annotations

import logging
import os
import re
import shlex
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import SimpleNamespace

import click
import pandas as pd

from .. import __version__
from ..backend import threads
from ..data.wording import naming_flags
from ..io.output import Content, write_together
from ..io.tables.text import examples

log = logging.getLogger("gsplice_gpu")

_RESULTS = "Results: "


def _timed(line: str) -> str:
    return f"{time.strftime('%H:%M:%S')} {line}"


def _is_older(path: Path, log_file: Path) -> bool:
    """A later file has been edited, or is another run's."""
    return path != log_file and path.is_file() and path.stat().st_mtime <= log_file.stat().st_mtime


def _listed(log_file: Path) -> Iterator[Path]:
    """The results that one of our logs lists beside itself, with those of any log among them."""
    text = log_file.read_text("utf-8", "replace") if log_file.is_file() else ""
    if not (
        found := re.fullmatch(rf"gsplice .*\n\S+ {_RESULTS}([^\n]*)\n[^\n]*\n", text, re.DOTALL)
    ):
        return
    prefix = log_file.name.removesuffix("log")
    for name in re.findall(rf"(?:^|, |[/\\])({re.escape(prefix)}[\w.+-]+)(?=, |$)", found[1]):
        path = log_file.with_name(name)
        if _is_older(path, log_file):
            yield path
            if name.endswith(".traits.tsv"):
                prefixes = pd.read_csv(path, sep="\t", dtype=str)["prefix"].dropna()
                for branch in (path.with_name(f"{Path(own).name}.log") for own in prefixes):
                    if branch.name.startswith(prefix) and _is_older(branch, log_file):
                        yield from [*_listed(branch), branch]


@dataclass
class Output:
    """The files under one prefix. The log is written with the results, or not at all."""

    prefix: str
    log_suffix: str
    inputs: list[Path]
    lines: list[str]
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.monotonic)

    def __post_init__(self) -> None:
        self.earlier, self.written = list(_listed(self.path(self.log_suffix))), set[Path]()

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

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(map(path.samefile, filter(Path.exists, self.inputs)))

    def finish(self, contents: Mapping[str, Content], branches: Iterable[Output] = ()) -> None:
        """Write the results, and remove an earlier run's that neither they nor `branches`
        replace."""
        files = {self.path(suffix): content for suffix, content in contents.items()}
        for path in filter(self._is_input, files):
            raise ValueError(f"--out would overwrite the input {path}; choose another prefix.")
        self.written = {*files, self.path(self.log_suffix)}
        current = self.written.union(*(branch.written for branch in branches))
        older = [p for p in self.earlier if p not in current and not self._is_input(p)]
        written = _RESULTS + ", ".join(map(str, files))
        ended = f"Finished in {time.monotonic() - self.started:.1f} s."
        text = "\n".join([*self.lines, _timed(written), _timed(ended), ""])
        write_together({**files, self.path(self.log_suffix): text})
        for path in older:
            path.unlink(missing_ok=True)
        if older:
            log.info("An earlier run's results are removed: %s.", examples(map(str, older), 8))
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
