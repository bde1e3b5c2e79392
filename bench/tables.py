"""The manual's tables. A benchmark gives rows, which go between two comments in a page."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from llvmlite.binding import get_host_cpu_name

from gsplice_gpu.kernels import dots

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "docs/benchmarks.md", ROOT / "docs/accuracy.md"]
#: The benchmarks of these have the machine to themselves.
TIMED = {
    "cohort": "Trait and flags | gsplice | One scan | In scans | Memory beyond the `.bed`",
    "extras": "Change | Time | Without it | Ratio",
    "dense": "Samples × columns | Order | Default | By GIC | abess | abess over GIC | Extra memory",
    "paper": "Method | Mean MCC | Median time",
    "bolt": "Tool | Held-out R² | Time",
}
HEADINGS = TIMED | {
    "headline": "Case | gsplice-gpu | Peer",
    "errors": "Study | A false group enters | Power",
    "loci": "Trait | Tagged by default | False | With `--fdr 0.05` | False",
    "relatives": "Model | Variants found | Other groups",
    "rare": "Trait | Default | `--effects burden` | `--effects all` | Plain burden test",
    "sets": "Sets | Count | Hold the cause | Mean variants",
    "prediction": "Data | gsplice | Beside",
    "panels": "Panel | Trait | Loci | Share of the genotypes' | False",
    "cojo": "Tool | Loci | False | Time",
    "height": "Tool | Signals | Near a published one | Published ones covered",
    "others": "Data | Measure | Default | With a ridge | abess",
    "trim32": "Criterion | Probes | 100 × test MSE",
}
BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def duration(seconds):
    return f"{seconds:.0f} s" if seconds >= 9.95 else f"{seconds:#.2g} s"


def stamp():
    """The commit and the machine."""
    describe = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.check_output(describe, cwd=ROOT, text=True).strip()
    route = next(name for name, own in dots.ROUTES.items() if own is dots.ROUTE)
    return f"*Commit {commit}; {os.cpu_count()} cores ({get_host_cpu_name()}, {route}).*"


def markdown(name, rows, note):
    headings = HEADINGS[name].split(" | ")
    assert all(len(cells) == len(headings) for cells in rows), name
    lines = [headings, ["---"] * len(headings), *rows]
    return "".join(f"| {' | '.join(map(str, cells))} |\n" for cells in lines) + f"\n{note}\n"


def filled(page, tables):
    """A page's text, with those of its tables that are given, by name."""
    return BLOCK.sub(
        lambda old: f"{old[1]}\n{tables[old[2]]}\n{old[3]}" if old[2] in tables else old[0], page
    )


def feeding(table, shown, cases):
    """For `parametrize`: all the `cases`, of which those `shown` give rows to a table."""
    marked = [pytest.mark.table(table)]
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=marked * (case in shown))
        for case in cases
    ]


def beside_a_scan(ours, theirs, beyond_gb):
    """The cells of "cohort"."""
    return duration(ours), duration(theirs), f"{ours / theirs:.2f}", f"{beyond_gb:.1f} GB"


def beside_the_usual(ours, usual):
    """The cells of "extras"."""
    return duration(ours), duration(usual), f"{ours / usual:.1f}"
