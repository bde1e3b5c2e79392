import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
def test_decoding_is_right_and_vectorised_without_avx2(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command, root = (
        [sys.executable, "-m", "tests.support.generic_target"],
        Path(__file__).parents[2],
    )
    printed = subprocess.check_output(command, env=environment, cwd=root)
    for loop in json.loads(printed).values():
        # A turn takes 8 samples of 4 variants: 8 vectors to decode, and 8 to add up.
        assert sum(line.startswith("fmla") and ".4s" in line for line in loop) == 16
        assert len(loop) < 2.5 * 32
