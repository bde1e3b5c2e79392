"""Run each step in a process of its own, within its time, and write one table."""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from . import machine

#: The steps of a stage run side by side, which only untimed ones may. Each has its seconds.
STAGES = (
    {"versions": 50},
    {"sanitizer": 110, "tests": 110},
    {"kernels": 45},
    {"backends": 45},
    {"cohorts": 120},
    {"largest": 160},
)
SECONDS = sum(max(stage.values()) for stage in STAGES)
#: What must be installed, by module and by the name of its wheel. A rehearsal needs no CuPy.
WHEELS = {
    **{name: name for name in ("numpy", "scipy", "pandas", "numba", "click", "narwhals", "tqdm")},
    **{name: name for name in ("threadpoolctl", "pytest", "hypothesis", "statsmodels")},
    "matplotlib": "matplotlib",
    "sklearn": "scikit-learn",
    "array_api_compat": "array-api-compat",
    "chardet": "chardet",
    "msgspec": "msgspec",
    "xopen": "xopen",
    "xdist": "pytest-xdist",
    "pytest_benchmark": "pytest-benchmark",
}
ROOT = Path(__file__).parents[2]
REHEARSED = "**A rehearsal at a toy size, on a mock. No figure here is a GPU's.**\n\n"


def run_step(name, seconds, out, environment):
    """Its own rows say what it found. One more says so if it did not end well."""
    command = [sys.executable, "-m", "bench.gpu_check.steps", name]
    with open(out / "log.txt", "a") as log:
        print(f"\n==== {name}", file=log, flush=True)
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        child = subprocess.Popen(
            command, cwd=ROOT, env=environment, start_new_session=True, **streams
        )
        try:
            fault = child.wait(seconds) and f"exit status {child.returncode}"
        except subprocess.TimeoutExpired:
            fault = f"stopped after {seconds:.0f} s"
        finally:
            with suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)  # its workers would hold the GPU
            child.wait()
    if fault:
        machine.report(name, "the step", f"{fault}: see log.txt", machine.FAILED)


def read_rows(out):
    order = [name for stage in STAGES for name in stage]
    rows = map(json.loads, (out / "rows.jsonl").read_text().splitlines())
    return sorted(rows, key=lambda row: order.index(row[0]))


def table(rows, rehearsal):
    lines = [["Step", "Case", "Result", "Verdict"], ["---"] * 4, *rows]
    cells = ([" ".join(cell.replace("|", "/").split()) for cell in line] for line in lines)
    return REHEARSED * rehearsal + "".join(f"| {' | '.join(line)} |\n" for line in cells)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.gpu_check", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for the results")
    parser.add_argument("--rehearse", action="store_true", help="at a toy size, on a mock GPU")
    parser.add_argument(
        "--only",
        action="append",
        choices=[name for stage in STAGES for name in stage],
        help="run just this step, which may be repeated; those chosen share all the time",
    )
    arguments = parser.parse_args()
    wanted = WHEELS | ({} if arguments.rehearse else {"cupy": "cupy-cuda13x"})
    if absent := [wheel for module, wheel in wanted.items() if not find_spec(module)]:
        parser.exit(2, f"Install these first: pip install {' '.join(absent)}\n")

    (out := arguments.out.resolve()).mkdir(parents=True, exist_ok=True)
    for name in ("rows.jsonl", "log.txt", "profile.txt"):
        (out / name).write_text("")
    os.environ[machine.ROWS_VARIABLE] = str(out / "rows.jsonl")
    environment = os.environ | {"PYTHONUNBUFFERED": "1"}
    if arguments.rehearse:
        environment |= {machine.REHEARSAL_VARIABLE: "1", "CUDA_VISIBLE_DEVICES": ""}

    chosen = ({k: v for k, v in own.items() if k in (arguments.only or own)} for own in STAGES)
    stages, end = list(filter(None, chosen)), time.monotonic() + SECONDS
    for at, stage in enumerate(stages):
        # What earlier stages did not use is shared among those to come.
        scale = (end - time.monotonic()) / sum(max(own.values()) for own in stages[at:])
        print(f"Running {' and '.join(stage)}.", file=sys.stderr)
        with ThreadPoolExecutor() as pool:
            runs = [pool.submit(run_step, k, v * scale, out, environment) for k, v in stage.items()]
        for run in runs:
            run.result()
        (out / "table.md").write_text(table(rows := read_rows(out), arguments.rehearse))
    print((out / "table.md").read_text(), end="")
    sys.exit(any(row[-1] in (machine.FAILED, machine.SLOW) for row in rows))


if __name__ == "__main__":
    main()
