import os
import subprocess
import sys

import pytest

FIT = """
import numpy as np
from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.kernels import ahead, moves_cpu
from tests.support.data import genotypes

ahead._run()
rng = np.random.default_rng(0)
X = rng.binomial(2, 0.3, (3000, 2000)).astype(float)
GroupSplicingRegressor(10, device="cpu").fit(genotypes(X), X[:, 7] + rng.normal(size=3000))
print(len(moves_cpu.moves.stats.cache_hits), len(moves_cpu.moves.stats.cache_misses))
"""


@pytest.mark.slow
def test_a_fit_finds_what_the_second_process_compiled(tmp_path, pytestconfig):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", FIT]
    printed = subprocess.check_output(command, env=environment, cwd=pytestconfig.rootpath)
    assert printed.splitlines() == [b"1 0"]


@pytest.mark.slow
def test_only_the_first_fit_says_that_it_compiles(tmp_path, pytestconfig):
    script = FIT.replace("ahead._run()", "").replace('"cpu"', '"cpu", verbose=True')
    first, second = (
        subprocess.run(
            [sys.executable, "-c", script],
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
            cwd=pytestconfig.rootpath,
            capture_output=True,
            check=True,
        ).stderr
        for _ in range(2)
    )
    assert first.count(b"Compiling kernels") == 1
    assert b"Compiling" not in second
