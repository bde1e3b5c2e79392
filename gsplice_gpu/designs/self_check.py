"""The self-check of the genotype kernels. The CUDA ones must pass it before they are used."""

from __future__ import annotations

import warnings

import numpy as np

from ..backend import HOST, Array, Backend
from ..kernels.packed_cuda import SHEETS
from .base import Centre, Weighting
from .codes import CALLS, DOSAGES, unpack
from .crosses import Pair
from .genotypes import Bed
from .packed import PackedDesign
from .packed_gpu import CudaDesign, CudaPanel
from .panel import Panel

_verdicts: dict[str, bool] = {}


def kernels_work(backend: Backend) -> bool:
    """Whether the kernels pass `check_kernels`. The first failure on each GPU warns."""
    if backend.name not in _verdicts:
        fault = check_kernels(CudaDesign, CudaPanel, backend)
        _verdicts[backend.name] = fault is None
        if fault is not None:
            warnings.warn(
                f"The genotype kernels cannot be used on {backend.name}: {fault}. The slower "
                "portable route runs on the GPU instead.",
                RuntimeWarning,
                stacklevel=2,
            )
    return _verdicts[backend.name]


def check_kernels(
    kind: type[PackedDesign], panel_kind: type[Panel], backend: Backend
) -> str | None:
    """Run every kernel instance on a tiny ragged input; say what is wrong, or None."""
    rng = np.random.default_rng(0)
    n, p = 531, 36
    beds = []
    for coding in (CALLS, DOSAGES):
        codes = rng.integers(0, 2**coding.bits, (p, n))
        complete = codes[: p - 2, :512]  # the kernels have a quicker way up to the first gap
        complete[complete == coding.missing] = 0
        beds.append(Bed(coding.pack(codes), n, p))
    weights = (rng.random(n) < 0.8).astype(float)
    weights, residuals = weights / weights.sum(), rng.standard_normal((20, n)) / n

    def outputs(
        bed: Bed, design_kind: type[PackedDesign], panel_kind: type[Panel], backend: Backend
    ) -> list[Array]:
        design, every, means = design_kind(bed, np.arange(p), backend), np.arange(p), np.ones(p) / 3
        centre, weighting = Centre(backend, means), Weighting(backend, weights, residuals[:2] * n)
        panel = panel_kind(weighting).extended(design.packed_rows(every), means)
        results = [design.gather(every, means), *design.moments(every.reshape(2, -1), weighting)]
        results += design.moments(every.reshape(-1, 3), weighting)
        for count in range(1, 4 * SHEETS["products"] + 2, 4):
            results.append(design.correlate(backend.upload(residuals[:count]), centre))
        for count in range(1, 4 * SHEETS["combinations"] + 2, 4):
            results.append(design.combine(every, means, residuals[:count, :p], True))
        results.append(panel.products(every, backend.upload(residuals[:3] * n)))
        results.append(panel.combine(every, residuals[:1, :p] * n))
        fewer = design_kind(bed.subset(np.arange(n - 1, 0, -2)), every, backend)
        results.append(unpack(backend.xp, fewer.packed_rows(every), fewer.shape[0]))
        pairs = [Pair(every[3:], every[:3]), Pair(every[:5], every[:0])]
        crosses = [np.hstack(own) for own in panel.cross(pairs)]
        return [1.0 * backend.download(result) for result in results] + crosses

    with backend.activate():
        expected = [result for bed in beds for result in outputs(bed, PackedDesign, Panel, HOST)]
        try:
            actual = [result for bed in beds for result in outputs(bed, kind, panel_kind, backend)]
        except MemoryError:
            raise
        except Exception as error:  # NVRTC, the driver and CuPy each have their own exceptions
            return f"they fail to compile or launch ({type(error).__name__}: {error})"
    for got, wanted in zip(actual, expected, strict=True):
        if not np.allclose(got, wanted, rtol=0, atol=1e-5):
            return f"they differ from the portable route by {np.abs(got - wanted).max():.2g}"
    return None
