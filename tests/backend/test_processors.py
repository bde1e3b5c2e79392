"""Thread counts under an affinity, a quota, and a BLAS that cannot be controlled."""

import os
from types import SimpleNamespace

import pytest

from gsplice_gpu.backend import memory, processors, threads


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """It has 64 processors, of which this process may use 16."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(processors, "_quota", processors._quota.__wrapped__)
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(threads, "_blas", lambda: SimpleNamespace(lib_controllers=[]))
    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.delenv("VECLIB_MAXIMUM_THREADS", raising=False)  # an earlier command may set it
    return tmp_path


@pytest.mark.parametrize(
    ("line", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "400", "cpu/cpu.cfs_period_us": "100"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, 16),
    ],
)
def test_affinity_and_quota(line, files, expected, machine):
    for name, text in {"self/cgroup": line, **files}.items():
        (machine / name).parent.mkdir(parents=True, exist_ok=True)
        (machine / name).write_text(text + "\n")
    assert threads.thread_count() == expected


def test_a_request_holds_with_no_blas(machine, monkeypatch):
    with threads.exactly(3):
        assert threads.thread_count() == 3
    assert threads.thread_count() == 16
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    assert threads.thread_count() == 5
