"""Measure the manual's tables anew, and write them into its pages: python -m bench [TABLE ...]"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import click

from . import summaries, tables


def measured(names, phase, *flags, **environment):
    """For each benchmark of that phase, the tables that it is marked for and the rows that it gave;
    and whether every floor held."""
    with tempfile.TemporaryDirectory() as folder:
        own = ["--tables", ",".join(names), "--phase", phase, "--rows", f"{folder}/rows"]
        command = [sys.executable, "-m", "pytest", "bench", "-q", "--durations=10", *own, *flags]
        status = subprocess.run(command, cwd=tables.ROOT, env=os.environ | environment).returncode
        if status not in (0, 1, 5):  # passed, failed, or had nothing to run
            raise click.ClickException("The benchmarks were stopped. No page was changed.")
        return json.loads(Path(folder, "rows").read_text()), status != 1


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(tables.HEADINGS)))
def main(names):
    """Write the tables NAMES, or all. One is left as it is if any of its benchmarks gave no row."""
    names, stamp, written = names or list(tables.HEADINGS), tables.stamp(), {}
    timed, held = measured(names, "timed")
    for size in (summaries.STUDY, 10_000):  # before two workers would both make them
        summaries.panel(size)
    workers = "-n", "auto", "--dist", "loadfile"
    others, also = measured(names, "untimed", *workers, OMP_NUM_THREADS="1")
    for name in names:
        each = [rows.get(name) for marked, rows in timed + others if name in marked]
        if each and all(each):
            rows = [cells for _, cells in sorted(row for own in each for row in own)]
            written[name] = tables.markdown(name, rows, stamp)
        else:
            click.echo(f"The table {name} is left as it was: a benchmark was skipped, or broke.")
    for page in tables.PAGES:
        page.write_text(tables.filled(page.read_text("utf-8"), written), "utf-8")
    sys.exit(not (held and also and len(written) == len(names)))


if __name__ == "__main__":
    main()
