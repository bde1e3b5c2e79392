"""Choose the design, and its kernels, for a matrix in this process."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ..backend import HOST, Backend, backend_of, to_host
from ..backend.placement import keep_copies, resident_budget
from ..data.groups import GroupIndex
from .base import Columns, Design, Weighting, worth_compiling
from .dense import DenseDesign
from .genotypes import Genotypes, pieces
from .joined import JoinedDesign
from .packed import PackedDesign
from .packed_gpu import CudaDesign, CudaPanel
from .packed_kernels import NumbaDesign
from .panel import FilePanel, NumbaPanel, Panel
from .self_check import kernels_work

_WORKING_COLUMNS, _WORKING_GROUPS = 1000, 12  # of a usual working set, whichever is more
#: A polygenic trait's has a column for every so many samples or columns, whichever gives fewer, up
#: to a limit. A trait like height, at 50,000 × 100,000, reaches 16,000.
_SAMPLES_EACH, _COLUMNS_EACH, _MOST_COLUMNS = 3, 6, 32_000
_RESIDUALS = 16


def fit_needs(X: Any, index: GroupIndex, covariates: int = 0, dense_kinship: bool = False) -> float:
    """About how many bytes a fit takes on its device, besides X and the blocks of a pass."""
    n, p = X.shape
    usual = max(_WORKING_COLUMNS, _WORKING_GROUPS * int(index.sizes.max()))
    block = min(usual, len(index.columns))  # whose matrices are factored at once
    m = max(block, min(n // _SAMPLES_EACH, len(index.columns) // _COLUMNS_EACH, _MOST_COLUMNS))
    entry = 3 * X.nbytes / (n * p) if isinstance(X, Genotypes) else 28  # as the rows grow
    by_sample = m * entry + 8 * (6 * covariates + 4 * _RESIDUALS)
    by_column = 8 * (4 * _RESIDUALS + covariates)
    kinship = 48 * n**2 * dense_kinship
    return 2 * index.factor_bytes + 56 * block**2 + n * by_sample + p * by_column + kinship


def open_local(X: Any, backend: Backend, needs: float = 0) -> Design:
    """As much of X stays on a GPU as leaves room for the fit's other `needs`, in bytes."""
    with backend.activate():
        copies = [bed.copy for bed, _, _ in pieces(X)] if isinstance(X, Genotypes) else []
        budget = resident_budget(backend, needs - keep_copies(backend, copies))
        if isinstance(X, Genotypes):
            return _open_genotypes(X, backend, budget)
        if hasattr(X, "tocsr"):  # SciPy's or CuPy's
            from .sparse import SparseDesign

            return SparseDesign(X, backend, budget)
        home = backend_of(X)
        X = X if home is HOST or home.name == backend.name else to_host(X)
        return DenseDesign(X, backend, budget)


def _kinds(backend: Backend, shape: tuple[int, int]) -> tuple[type[PackedDesign], type[Panel]]:
    if worth_compiling(backend, shape):
        return NumbaDesign, NumbaPanel
    if backend.is_cuda and kernels_work(backend):
        return CudaDesign, CudaPanel
    return PackedDesign, Panel


def _open_genotypes(X: Genotypes, backend: Backend, budget: int | None) -> Design:
    kind, files = _kinds(backend, X.shape)[0], pieces(X)
    # Each file may keep its share of the device's memory, not a share of what the others left.
    parts = [
        kind(bed, rows, backend, None if budget is None else budget * len(rows) // X.shape[1])
        for bed, _, rows in files
    ]
    return parts[0] if len(parts) == 1 else JoinedDesign(parts, [own for _, own, _ in files])


def allele_counts(X: Genotypes, backend: Backend = HOST) -> tuple[np.ndarray, np.ndarray]:
    """For each variant, the sum of its observed calls, and their number. X stays for the fit."""
    with open_local(X, backend) as design:
        return cast(PackedDesign | JoinedDesign, design).allele_counts()


def dosage_variances(X: Genotypes, backend: Backend) -> np.ndarray:
    """Each variant's variance, with missing calls at its mean."""
    weighting = Weighting(backend, np.full(len(X), 1 / len(X)), np.zeros((1, len(X))))
    with open_local(X, backend) as design:
        moments = design.moments(np.arange(X.shape[1])[:, None], weighting)
        return backend.download(moments.gram)[:, 0, 0]


def open_panel(design: Columns, weighting: Weighting) -> Panel:
    """An empty panel for a packed design."""
    if isinstance(design, NumbaDesign) and (file := design.whole_file()):
        return FilePanel(weighting, *file)
    return _kinds(design.backend, design.shape)[1](weighting)
