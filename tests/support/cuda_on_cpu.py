"""Build CUDA source for the CPU, and launch its kernels as a RawKernel would."""

import platform
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from gsplice_gpu.kernels.packed_cuda import INSTANCES
from tests.support.gpu_arrays import bare


class CpuKernels:
    def __init__(self, source, folder):
        if not shutil.which("g++") or platform.system() != "Linux":
            pytest.skip("needs g++ on Linux")
        self.program = folder / "kernels"
        (folder / "kernels.cu").write_text(source)
        instances = " ".join(f"INSTANCE({name})" for name in INSTANCES)
        command = [
            "g++",
            "-std=c++20",
            "-O1",
            "-fsanitize=address,undefined",
            "--param=asan-stack=0",
        ]
        command += [
            "-fno-sanitize-recover=all",
            "-fcf-protection=none",
            f'-DKERNEL_FILE="{folder}/kernels.cu"',
        ]
        command += [f"-DINSTANCES={instances}", Path(__file__).with_suffix(".cpp")]
        subprocess.run([*command, "-o", self.program], check=True)

    def get_function(self, name):
        def launch(grid, block, arguments):
            message, arguments = b"", bare(arguments)
            for argument in arguments:
                is_array = isinstance(argument, np.ndarray)
                assert argument.flags.c_contiguous
                message += np.array([is_array, argument.nbytes], np.int64).tobytes()
                message += argument.tobytes()
            command = [self.program, name, *map(str, grid + block)]
            result = subprocess.run(command, input=message, capture_output=True, timeout=120)
            if result.returncode or result.stderr:
                raise RuntimeError(result.stderr.decode())
            output = memoryview(result.stdout)
            for array in (a for a in arguments if isinstance(a, np.ndarray)):
                if output[: array.nbytes] != array.tobytes():
                    array.flat = np.frombuffer(output[: array.nbytes], array.dtype)
                output = output[array.nbytes :]

        return launch
