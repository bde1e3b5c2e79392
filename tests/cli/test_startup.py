import subprocess
import sys

SCRIPT = """
import gc, sys
from gsplice_gpu.cli.startup import loading_libraries
with loading_libraries():
    import numpy as np, pandas as pd, scipy.special
assert gc.isenabled()
assert "pyarrow" not in sys.modules
assert "numpy.f2py" not in sys.modules
np.testing.assert_allclose(np.fft.ifft([2, 0]), [1, 1])
assert np.testing is sys.modules["numpy.testing"]
assert pd.Series(["a"]).str.upper().tolist() == ["A"]
import pyarrow
"""


def test_what_a_command_does_not_load_can_still_be_used():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)
