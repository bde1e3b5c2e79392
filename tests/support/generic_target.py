"""Run with NUMBA_CPU_NAME=generic: check some kernels, and print one compiled for ARM."""

import json
import re

import llvmlite.binding as llvm
import numpy as np

from gsplice_gpu.backend import HOST
from gsplice_gpu.designs.base import Weighting
from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.kernels import dense_cpu, packed_cpu

from .genotype_sums import check_genotype_sums

TARGETS = {"neoverse-n1": "aarch64-linux-gnu", "apple-m1": "arm64-apple-darwin"}


def busiest_loop(code, cpu, triple):
    """The instructions of the basic block with the most vector multiply-adds."""
    # Numba's reference counts use an x86 intrinsic, which may as well be a call here.
    code = code.replace("@llvm.x86.atomic", "@x86.atomic").replace(" immarg", "")
    module = llvm.parse_assembly(
        re.sub(r'(?m)^target .*|"target-(cpu|features)"="[^"]*"', "", code)
    )
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=3)
    module.triple, module.data_layout = triple, str(machine.target_data)
    blocks = re.split(r"(?m)^\.?LBB\w+:.*", machine.emit_assembly(module))
    return re.findall(r"(?m)^\t([a-z].*)", max(blocks, key=lambda block: block.count("fmla")))


def check_narrow_groups(rng):
    """In row order. A processor with AVX-512 compiles them to another width."""
    X, columns = rng.standard_normal((37, 45)), np.arange(45).reshape(9, 5)
    weighting = Weighting(HOST, rng.dirichlet(np.ones(37)), rng.standard_normal((1, 37)))
    found = dense_cpu.moments(X, columns, X[0][columns], weighting.extra, weighting.probe_means)
    for ours, plain in zip(found, weighting.moments(X.T[columns]), strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-11)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    check_narrow_groups(rng)
    check_genotype_sums(rng, n=1003, size=7, missing=0.02)
    codes, means = rng.integers(0, 4, (9, 1003)), rng.random(9)
    for dtype in (np.float32, np.float64):
        residuals = rng.standard_normal((1, 1003)).astype(dtype)
        found = packed_cpu.products(CALLS.pack(codes), np.arange(9), residuals, means)
        expected = np.nan_to_num(CALLS.values[codes] - means[:, None]) @ residuals.T
        np.testing.assert_allclose(found, expected, atol=2000 * np.finfo(dtype).eps)
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    code = packed_cpu._one_product.inspect_llvm(packed_cpu._one_product.signatures[0])
    print(json.dumps({cpu: busiest_loop(code, cpu, triple) for cpu, triple in TARGETS.items()}))
