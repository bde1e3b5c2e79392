"""Compile the kernels for genotypes on two processors at their first use.

Numba compiles one kernel at a time, and the moves take as long as all the others. So a second
process puts them into the disk cache, where the fit finds them. If that fails, it compiles them.
"""

from __future__ import annotations

import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np

from ..backend.processors import can_start_python
from ..backend.progress import say
from ..backend.threads import thread_count
from . import moves_cpu
from .moves import MOVES_EACH, Rules
from .simd import awaits_cache

_helpers: list[threading.Thread] = []


@cache
def begin() -> None:
    if not awaits_cache(moves_cpu.moves):
        return
    say("Compiling kernels for this processor. It takes about 10 seconds, once after installing.")
    if thread_count() > 1 and can_start_python():
        _helpers.append(threading.Thread(target=_run, daemon=True))
        _helpers[-1].start()


def finish() -> None:
    """Wait for the second process, if there is one."""
    for helper in _helpers:
        helper.join()


def _run() -> None:
    command, root = [sys.executable, "-m", __name__], Path(__file__).parents[2]
    with suppress(OSError):
        subprocess.run(command, cwd=root, stdin=subprocess.DEVNULL, capture_output=True)


def _use_the_moves() -> None:
    """On one term, with the types of a fit."""
    one, rules = np.ones(1), np.zeros(len(Rules._fields))
    by_place = np.arange(2), np.zeros((1, 6), np.int64), one, np.zeros((0, 2), np.int64)
    results = np.zeros((2, 1)), np.zeros((MOVES_EACH, 4))
    moves_cpu.moves(np.eye(1), 0, 1, *by_place, one, np.zeros((3, 1, 1)), rules, *results)


if __name__ == "__main__":
    _use_the_moves()
