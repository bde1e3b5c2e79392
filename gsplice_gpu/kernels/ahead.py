"""Compile the genotype kernels on two processors at their first use.

Numba compiles one kernel at a time. While a fit compiles those of its first step, a second process
puts the later ones into the disk cache, where the fit finds them. If that fails, it compiles them.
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
from . import factors_cpu, products_cpu
from .simd import awaits_cache


@cache
def begin(cell: str) -> None:
    """`cell` names the dtype of the packed rows."""
    if not awaits_cache(products_cpu._products):
        return
    say("Compiling kernels for this processor. It takes a few seconds, once after installing.")
    if thread_count() > 1 and can_start_python():
        threading.Thread(target=_run, args=(cell,), daemon=True).start()


def _run(cell: str) -> None:
    command, root = [sys.executable, "-m", __name__, cell], Path(__file__).parents[2]
    with suppress(OSError):
        subprocess.run(command, cwd=root, stdin=subprocess.DEVNULL, capture_output=True)


def use_each(cell: str) -> None:
    """Call about half of the kernels, in the order of a fit and with its types."""
    bed, variants, ones = np.zeros((2, 1), cell), np.arange(2), np.ones((2, 4))
    bed.flags.writeable = False
    products_cpu.products(bed, variants, products_cpu.rounded(bed, ones), np.ones(2))
    factors = factors_cpu.inverse_factors(np.ones((2, 2, 2)), np.ones((2, 2)), 0.1)[0]
    products_cpu.combinations(bed, variants, np.ones((1, 2)), np.ones(2))
    factors_cpu.gains(factors, np.zeros((2, 2), np.intp), ones)


if __name__ == "__main__":
    use_each(sys.argv[1])
