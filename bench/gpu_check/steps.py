"""Run the step that the argument names, in this process."""

import sys

from . import checks, fits, kernels

STEPS = {
    "versions": checks.versions,
    "sanitizer": checks.sanitizer,
    "tests": checks.tests,
    "kernels": kernels.bandwidths,
    "backends": checks.backends,
    "cohorts": fits.cohorts,
    "largest": fits.largest,
    "under the sanitizer": lambda: sys.exit(checks.kernel_fault()),
}

if __name__ == "__main__":
    STEPS[sys.argv[1]]()
