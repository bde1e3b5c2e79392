"""What the real CuPy wheel can show, with or without a driver."""

import ast
import inspect
import re
from functools import reduce
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest

import gsplice_gpu
from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend.cuda import NoGpuError, count_gpus, import_cupy
from gsplice_gpu.kernels import packed_cuda
from tests.support import simulated_cupy
from tests.support.data import easy


@pytest.fixture
def real():
    try:
        return import_cupy()
    except NoGpuError:
        pytest.skip("CuPy is not installed")


def names_under(root):
    """Every dotted name that the package's source reaches through `root`."""
    names = set()
    for path in Path(gsplice_gpu.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Attribute):
                match = re.fullmatch(
                    rf"(?:[\w.]*[._])?{root}(?:\(\))?\.([\w.]+)", ast.unparse(node)
                )
                names.update(match.groups() if match else ())
    return names


def test_without_a_driver_auto_falls_back_in_silence(real):
    try:
        count_gpus()
    except NoGpuError:
        X, y, *_ = easy()
        assert GroupSplicingRegressor(3).fit(X, y).device_ == "cpu"
        with pytest.raises(ValueError, match="Install an NVIDIA driver"):
            GroupSplicingRegressor(3, device="cuda").fit(X, y)
    else:
        pytest.skip("this machine has a GPU")


def test_every_name_that_we_use_exists(real):
    for root, module, known in (
        ("cupy", real, "cuda.alloc_pinned_memory"),
        ("xp", import_module("array_api_compat.cupy"), "linalg.eigh"),
    ):
        names = names_under(root)
        assert known in names
        for name in names:
            reduce(getattr, name.split("."), module)
    assert hasattr(real.ndarray, "mT")
    assert hasattr(real.RawModule, "get_function")
    assert hasattr(import_module("cupyx.scipy.sparse").csr_matrix, "__matmul__")
    assert issubclass(real.cuda.memory.OutOfMemoryError, MemoryError)


def test_the_simulation_invents_nothing(real, monkeypatch):
    def compare(ours, theirs):
        for name, value in vars(ours).items():
            if not name.startswith("_") and name != "eager":
                other = getattr(theirs, name)
                if isinstance(value, SimpleNamespace) or value in classes:
                    compare(value, other)

    classes = (simulated_cupy.Device, simulated_cupy.Event, simulated_cupy.Stream)
    compare(simulated_cupy.install(monkeypatch), real)
    compare(simulated_cupy.MemoryPool, real.cuda.MemoryPool)
    compare(simulated_cupy.ndarray, real.ndarray)
    assert "disable_timing" in inspect.getdoc(real.cuda.Event)
    assert "non_blocking" in inspect.getdoc(real.cuda.Stream)
    assert "name_expressions" in inspect.getdoc(real.RawModule)


@pytest.mark.parametrize("architecture", ["sm_75", "sm_90"])
@pytest.mark.slow
def test_every_kernel_instance_compiles_with_nvrtc(architecture, real):
    nvrtc = import_module("cupy.cuda").nvrtc
    program = nvrtc.createProgram(packed_cuda.source(), "packed.cu", [], [])
    for name in packed_cuda.INSTANCES:
        nvrtc.addNameExpression(program, name)
    nvrtc.compileProgram(program, [*packed_cuda.OPTIONS, f"-arch={architecture}"])
    assert not nvrtc.getProgramLog(program).strip("\0 \n")
    binary = nvrtc.getCUBIN(program)
    for name in packed_cuda.INSTANCES:
        assert nvrtc.getLoweredName(program, name).encode() in binary
    nvrtc.destroyProgram(program)
