"""What a step's process runs on, and how it reports. It learns both from its environment."""

import json
import os
from functools import cache

#: The file that takes each step's rows; and whether the mock stands in for the GPU.
ROWS_VARIABLE, REHEARSAL_VARIABLE = "GSPLICE_CHECK_ROWS", "GSPLICE_CHECK_REHEARSAL"
CHECKING, REHEARSAL = (name in os.environ for name in (ROWS_VARIABLE, REHEARSAL_VARIABLE))
PASSED, FAILED, SLOW = "ok", "FAILED", "BELOW ITS FLOOR"


def size(real, toy):
    return toy if REHEARSAL else real


@cache
def gpu():
    from gsplice_gpu.backend.cuda import open_gpu

    if REHEARSAL:
        import pytest

        from tests.support import quick_kernels

        quick_kernels.install(pytest.MonkeyPatch())
    return open_gpu(None)


def report(step, what, result, verdict=""):
    """Add a row to the table now, so that it outlives a crash."""
    with open(os.environ[ROWS_VARIABLE], "a") as rows:
        rows.write(json.dumps([step, what, result, verdict]) + "\n")


def right(passed):
    return PASSED if passed else FAILED


def fast(reached):
    """The verdict on a floor of speed. The mock has no speed."""
    return "" if REHEARSAL else PASSED if reached else SLOW
