import os
import shutil
import subprocess
import sys

from gsplice_gpu.kernels import simd

USER = """
from .helper import value
from .simd import kernel

@kernel
def answer():
    return value()
"""
HELPER = "import numba\n\n@numba.njit\ndef value():\n    return {}\n"
RUN = "from folder.user import answer; print(answer(), len(answer.stats.cache_hits))"


def test_a_kernel_is_compiled_again_when_a_helper_changes(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    shutil.copy(simd.__file__, folder)
    (folder / "user.py").write_text(USER)
    printed = []
    for value in (1, 1, 22):
        (folder / "helper.py").write_text(HELPER.format(value))
        printed.append(subprocess.check_output([sys.executable, "-c", RUN], cwd=tmp_path).split())
    assert printed == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]


def test_with_nowhere_to_keep_kernels_it_names_the_variable_that_helps(tmp_path):
    """A file stands where each folder would be made, which stops even the superuser."""
    (folder := tmp_path / "folder").mkdir()
    shutil.copy(simd.__file__, folder)
    (folder / "user.py").write_text(USER)
    (folder / "helper.py").write_text(HELPER.format(1))
    (blocked := folder / "__pycache__").touch()
    homeless = os.environ | {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked)}

    def run(cache):
        given = {"cwd": tmp_path, "env": homeless | {"NUMBA_CACHE_DIR": cache}, "text": True}
        return subprocess.run([sys.executable, "-c", RUN], capture_output=True, check=True, **given)

    assert run("").stderr.count("NUMBA_CACHE_DIR") == 1
    first, second = (run(str(tmp_path / "cache")) for _ in range(2))
    assert (first.stderr, second.stdout.split()) == ("", ["1", "1"])
