"""`gsplice devices --benchmark`, on a small cohort."""

import numpy as np
import pytest

from gsplice_gpu.backend import HOST, choose_backend
from gsplice_gpu.cli import benchmark
from gsplice_gpu.designs.packed import PackedDesign
from tests.support import simulated_cupy
from tests.support.study import gsplice


@pytest.fixture(autouse=True)
def small(monkeypatch):
    monkeypatch.setattr(benchmark, "SAMPLES", 500)
    monkeypatch.setattr(benchmark, "VARIANTS", 400)


def test_the_cohort_is_linked_within_its_blocks():
    squares = np.corrcoef(benchmark.cohort(2000, 200).to_numpy().T) ** 2
    assert np.diagonal(squares, 1).mean() > 10 * squares[:100, 100:].mean()


def test_the_table_has_every_phase():
    rows = [line.split(" | ") for line in gsplice("devices --benchmark").splitlines()]
    results = {row[1]: row[3] for row in rows if row[0] == "| cpu"}
    assert list(results)[:4] == ["first read", "X'r", "X'R, 8 residuals", "X v"]
    assert results["X v"].endswith("GB/s |")
    assert int(results["linear fit"].split()[0]) >= 1


@pytest.mark.filterwarnings("ignore:The genotype kernels cannot be used")
@pytest.mark.parametrize("faulty", [False, True])
def test_a_gpu_is_compared_with_the_cpu(faulty, monkeypatch, capsys):
    simulated_cupy.install(monkeypatch)
    decode = PackedDesign._decode

    def shifted(self, block, dtype):
        xp, (counts, missing) = self.backend.xp, decode(self, block, dtype)
        return xp.roll(counts, int(faulty and self.backend.is_cuda), axis=-1), missing

    monkeypatch.setattr(PackedDesign, "_decode", shifted)
    assert benchmark.run([HOST, choose_backend("cuda")]) != faulty
    assert capsys.readouterr().out.count("groups, as on cpu") == 3 * (not faulty)
