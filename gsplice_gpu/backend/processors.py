"""How many processors this process may use."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil

from .memory import cgroup_folders


def _quotas() -> Iterator[float]:
    for folder, unified in cgroup_folders("cpu"):
        names = ["cpu.max"] if unified else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        with suppress(OSError, ValueError):  # "max" means no limit
            quota, period = (int(w) for name in names for w in (folder / name).read_bytes().split())
            if quota > 0:
                yield quota / period


@cache
def _quota() -> float:
    return min(_quotas(), default=float("inf"))


def available() -> int:
    """Those of its affinity, within any quota of its control group, as Slurm and Docker set."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ceil(min(allowed or 1, _quota()))


def can_start_python() -> bool:
    """Whether `sys.executable` is an interpreter, and not a frozen application."""
    return bool(sys.executable) and not getattr(sys, "frozen", False)
