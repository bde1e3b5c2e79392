"""The driver of `python -m bench.gpu_check`. Its whole rehearsal is a step of .ci/run."""

import os
import shutil
import sys

import numpy as np
import pytest

from bench.gpu_check import __main__ as driver
from bench.gpu_check import machine
from gsplice_gpu.cli.benchmark import Found

STEP = """
import sys, time
from bench.gpu_check import machine
machine.report(sys.argv[1], "a|b", "begun", machine.PASSED)
time.sleep(600 * (sys.argv[1] == "kernels"))
sys.exit(3 * (sys.argv[1] == "versions"))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_a_crash_or_a_hang_costs_no_other_step(tmp_path, monkeypatch):
    (folder := tmp_path / "bench/gpu_check").mkdir(parents=True)
    (folder / "steps.py").write_text(STEP)
    shutil.copy(machine.__file__, folder)
    monkeypatch.setattr(driver, "ROOT", tmp_path)
    monkeypatch.setenv(machine.ROWS_VARIABLE, str(tmp_path / "rows.jsonl"))
    for name, seconds in (("versions", 60), ("kernels", 2), ("largest", 60)):
        driver.run_step(name, seconds, tmp_path, dict(os.environ))
    table = driver.table(driver.read_rows(tmp_path), rehearsal=True)
    assert "No figure here is a GPU's" in table
    assert "| versions | the step | exit status 3: see log.txt | FAILED |" in table
    assert "| kernels | the step | stopped after 2 s: see log.txt | FAILED |" in table
    assert table.endswith("| largest | a/b | begun | ok |\n")


def test_it_ends_within_nine_minutes():
    assert driver.SECONDS < 9 * 60


def test_only_groups_on_the_edge_and_proxies_may_differ():
    scores = np.arange(9.0)
    first = Found({1, 20, 40}, {1, 20}, scores)
    assert first.agrees_with(Found({2, 20}, {2, 20}, scores))
    assert not first.agrees_with(Found({20, 40}, {20}, scores))
    assert not first.agrees_with(first._replace(scores=scores[::-1]))
