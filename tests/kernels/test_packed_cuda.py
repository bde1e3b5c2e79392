"""The CUDA source, unmodified, run on the CPU through the package's own launch code."""

import numpy as np
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import choose_backend
from gsplice_gpu.columns import working_set
from gsplice_gpu.designs import choice, open_local, self_check
from gsplice_gpu.designs.packed import PackedDesign
from gsplice_gpu.designs.packed_gpu import CudaDesign, CudaPanel
from gsplice_gpu.kernels import packed_cuda
from tests.support import simulated_cupy
from tests.support.contract import assert_contract
from tests.support.cuda_on_cpu import CpuKernels
from tests.support.data import genotypes, imputed, random_calls, random_dosages

pytestmark = pytest.mark.sanitizer


@pytest.fixture(scope="module")
def kernels(tmp_path_factory):
    return CpuKernels(packed_cuda.source(), tmp_path_factory.mktemp("cuda"))


@pytest.fixture
def gpu(kernels, monkeypatch):
    simulated_cupy.install(monkeypatch, kernels)
    self_check._verdicts["cuda:0"] = True  # it has a test of its own
    return choose_backend("cuda")


def test_the_self_check_passes_and_launches_every_instance(gpu, monkeypatch):
    launched, launch = set(), packed_cuda._launch
    monkeypatch.setattr(packed_cuda, "_launch", lambda *own: launched.add(own[1]) or launch(*own))
    assert self_check.check_kernels(CudaDesign, CudaPanel, gpu) is None
    assert launched == set(packed_cuda.INSTANCES)


@pytest.mark.parametrize(
    ("n", "width", "weights", "draw"),
    [
        (3, 1, "equal", random_calls),
        (518, 17, "subset", random_calls),
        (61, 3, "unequal", random_calls),
        (518, 3, "subset", random_dosages),
    ],
)
def test_ragged_sizes_and_missing_calls(n, width, weights, draw, gpu, rng):
    calls = draw(rng, n + 3, 35, missing=0.2)
    calls[:, 1] = np.nan
    design = open_local(genotypes(calls)[3:], gpu)
    assert type(design) is CudaDesign
    assert_contract(design, calls[3:], weights, rng, width=width, residuals=3)


def test_a_streamed_fit_with_uneven_groups(gpu, rng, monkeypatch):
    calls, groups = random_calls(rng, 90, 130), np.repeat(np.arange(112), [1] * 110 + [2, 18])
    y = imputed(calls)[:, [4, 111]].sum(axis=1) + 0.1 * rng.standard_normal(90)
    plain = GroupSplicingRegressor(groups, size=2, device="cpu").fit(imputed(calls), y)
    monkeypatch.setattr(choice, "resident_budget", lambda *_: 11_000)  # two thirds of the variants
    model = GroupSplicingRegressor(groups, size=2, effects="all", device=gpu)
    model.fit(genotypes(calls), y)
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-10)


@pytest.mark.parametrize("blocks", [1, 1000], ids=["whole rows", "split samples"])
def test_several_blocks_and_tiles_with_repeated_samples(blocks, gpu, rng, monkeypatch):
    monkeypatch.setattr(packed_cuda, "WANTED_BLOCKS", blocks)
    monkeypatch.setattr(packed_cuda, "FEWEST_LINES", 2)
    calls, rows = random_calls(rng, 1300, 270), np.append(np.arange(4200) % 1300, 7)
    design = open_local(genotypes(calls)[rows], gpu)
    assert_contract(design, calls[rows], "subset", rng, width=2, residuals=17)


@pytest.mark.parametrize("draw", [random_calls, random_dosages])
def test_combinations_over_several_blocks_and_splits(draw, gpu, rng, monkeypatch):
    monkeypatch.setattr(choice, "resident_budget", lambda *_: 100_000)  # the rest is streamed
    calls, rows, columns = draw(rng, 2100, 200), rng.permutation(2100)[:2000], rng.permutation(200)
    design, means = open_local(genotypes(calls)[rows], gpu), rng.uniform(0, 2, 200)
    coef = rng.standard_t(2, (5, 200)) * [[1], [1e-50], [1e50], [0], [1]]
    expected, sizes = coef @ np.nan_to_num(calls[rows][:, columns] - means).T, np.abs(coef).max(1)
    for rough, tolerance in ((True, 1e-3), (False, 1e-12)):
        found = gpu.download(design.combine(columns, means, coef, rough))
        assert (np.abs(found - expected).max(axis=1) <= tolerance * sizes).all()


def test_the_first_read_of_dosages_goes_by_samples(gpu, rng, monkeypatch):
    monkeypatch.setattr(packed_cuda, "GRAM_SAMPLES", 40)
    calls = random_dosages(rng, 90, 12)
    assert_contract(open_local(genotypes(calls), gpu), calls, "unequal", rng, width=2, residuals=1)


@pytest.mark.parametrize("options", [{}, {"sample_weight": 1 + np.arange(90) % 3}, {"mixed": True}])
def test_a_packed_working_set_weights_and_a_kinship(options, gpu, rng, monkeypatch):
    monkeypatch.setattr(working_set, "PACKED_FROM", 0)
    calls = random_calls(rng, 90, 24)
    y = imputed(calls)[:, 4] + 0.2 * rng.standard_normal(90)
    plain, model = (
        GroupSplicingRegressor(3, device=device, mixed="mixed" in options).fit(
            genotypes(calls), y, options.get("sample_weight")
        )
        for device in ("cpu", gpu)
    )
    assert len(plain.selected_groups_) == 1
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("right", "wrong", "report"),
    [
        ("first - quad() >= listed", "first >= listed", "some lanes miss a shuffle"),
        ("first + 8 * r, listed - 1", "first + 8 * r, listed", "heap-buffer-overflow"),
        ("word & ~(word >> 1)", "word & (word >> 1)", "differ from the portable"),
    ],
    ids=["a divided warp", "off by one", "wrong sum"],
)
def test_a_broken_kernel_is_caught_and_replaced(right, wrong, report, tmp_path, monkeypatch):
    assert right in packed_cuda.source()
    broken = CpuKernels(packed_cuda.source().replace(right, wrong), tmp_path)
    simulated_cupy.install(monkeypatch, broken)
    with pytest.warns(RuntimeWarning, match=report):
        design = open_local(genotypes(np.ones((4, 4))), choose_backend("cuda"))
    assert type(design) is PackedDesign
    assert design.location == "cuda:0"
