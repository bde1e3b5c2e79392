import os
import subprocess
import sys
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from llvmlite import ir

from gsplice_gpu.designs.codes import CALLS, DOSAGES
from gsplice_gpu.kernels import dots, integer_loops
from gsplice_gpu.kernels.products_cpu import combinations, products, rounded
from tests.support.products import (
    ROUTES,
    check_extremes,
    check_products,
    check_weighted,
)

codings = pytest.mark.parametrize("coding", [CALLS, DOSAGES], ids=["calls", "dosages"])


@codings
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    n=st.sampled_from([1, 3, 255, 256, 257, 2047, 2049, 4096, 4101]),
    p=st.sampled_from([1, 5, 16, 17, 47, 513]),
    count=st.integers(1, 7),
    missing=st.sampled_from([0, 0.01, 0.5, 1]),
    law=st.sampled_from(["standard_normal", "standard_cauchy"]),
    seed=st.integers(0, 999),
)
def test_both_products_are_within_their_rounding(coding, n, p, count, missing, law, seed):
    rng = np.random.default_rng(seed)
    check_products(rng, coding, n, p, count, missing, getattr(rng, law))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    n=st.sampled_from([257, 2048, 2049, 9001]),
    size=st.sampled_from([1, 2, 3, 4, 5, 20, 37]),
    missing=st.sampled_from([0, 0.01, 0.5]),
    seed=st.integers(0, 999),
)
def test_weighted_gram_matrices_keep_their_ranks(n, size, missing, seed):
    check_weighted(np.random.default_rng(seed), n, size, missing)


@codings
def test_the_largest_sums_do_not_overflow(coding):
    check_extremes(coding)


def test_whole_numbers_stay_exact(rng):
    codes, weights = rng.integers(0, 4, (20, 5000)), rng.integers(0, 9, (1, 5000))
    bed = CALLS.pack(codes)
    found = products(bed, np.arange(20), rounded(bed, weights), np.zeros(20))
    np.testing.assert_array_equal(found, np.nan_to_num(CALLS.values[codes]) @ weights.T)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_value_that_is_not_finite_spoils_its_own_vector_alone(value, rng):
    bed, vectors = CALLS.pack(rng.integers(0, 4, (8, 8))), np.ones((2, 8))
    vectors[0, 3], every = value, np.arange(8)
    across = products(bed, every, rounded(bed, vectors), np.ones(8)).T
    for found in (across, combinations(bed, every, vectors, np.ones(8))):
        assert np.isnan(found[0]).all()
        assert np.isfinite(found[1]).all()


@pytest.mark.skipif(sys.platform != "linux", reason="it protects a page of memory")
def test_nothing_is_read_past_the_end_of_the_rows():
    script = """
import ctypes, mmap, numpy as np
from gsplice_gpu.kernels.products_cpu import combinations, products, rounded
room = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.uint8)
guard = ctypes.c_void_p(room.ctypes.data + mmap.PAGESIZE)
assert not ctypes.CDLL(None).mprotect(guard, ctypes.c_size_t(mmap.PAGESIZE), 0)
bed = room[mmap.PAGESIZE - 150 : mmap.PAGESIZE].reshape(30, 5)
every, means = np.arange(30), np.zeros(30)
print(products(bed, every, rounded(bed, np.ones((1, 20))), means).sum())
print(combinations(bed, every, np.ones((1, 30)), means).sum())
"""
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"1200.0"] * 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUTES)
def test_each_route_that_runs_here(name, tmp_path):
    features = llvm.get_host_cpu_features()
    if not all(features.get(feature) for feature in ROUTES[name].needs):
        pytest.skip("this processor lacks its instructions")
    done = subprocess.run(
        [sys.executable, "-m", "tests.support.products", name],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("bits", [2, 8])
@pytest.mark.parametrize(
    ("name", "triple", "cpu", "instruction"),
    [
        ("AVX-512 VNNI", "x86_64-linux-gnu", "cascadelake", "vpdpwssds"),
        ("AVX-512", "x86_64-linux-gnu", "skylake-avx512", "vpmaddwd"),
        ("AVX-VNNI", "x86_64-linux-gnu", "alderlake", "vpdpwssds"),
        ("AVX2", "x86_64-linux-gnu", "haswell", "vpmaddwd"),
        ("AVX2 bytes", "x86_64-linux-gnu", "haswell", "vpmaddubsw"),
        ("ARM", "aarch64-linux-gnu", "neoverse-n1", "sdot"),
        ("ARM", "arm64-apple-darwin", "apple-m1", "sdot"),
        ("portable", "x86_64-linux-gnu", "x86-64", "pmaddwd"),
        ("portable", "aarch64-linux-gnu", "cortex-a53", "smull"),
    ],
)
def test_each_route_compiles_to_its_instruction(name, triple, cpu, instruction, bits):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=3)
    route = (dots.ROUTES | {"AVX2 bytes": dots.AVX2_BYTES})[name]
    loops = {
        7: lambda b, args: integer_loops.emit_row_sums(b, route, bits, (2, 4), args),
        5: lambda b, args: integer_loops.emit_column_sums(b, route, bits, args),
    }
    for count, emit_loop in loops.items():
        module = ir.Module()
        kind = ir.FunctionType(ir.IntType(1), [ir.IntType(64)] * count)
        function = ir.Function(module, kind, "loop")
        builder = ir.IRBuilder(function.append_basic_block())
        builder.ret(emit_loop(builder, function.args))
        module.triple, module.data_layout = triple, str(machine.target_data)
        parsed = llvm.parse_assembly(str(module))
        parsed.verify()
        assert instruction in machine.emit_assembly(parsed)
