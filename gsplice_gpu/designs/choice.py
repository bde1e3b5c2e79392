"""Choose the design, and its kernels, for a matrix in this process."""

from __future__ import annotations

from typing import Any

from ..backend import HOST, Backend, backend_of, to_host
from ..backend.placement import resident_budget
from .base import Design, worth_compiling
from .dense import DenseDesign
from .genotypes import Genotypes, pieces
from .joined import JoinedDesign
from .packed import PackedDesign
from .packed_kernels import CudaDesign, NumbaDesign
from .self_check import kernels_work


def open_local(X: Any, backend: Backend) -> Design:
    with backend.activate():
        if isinstance(X, Genotypes):
            return _open_genotypes(X, backend)
        if hasattr(X, "tocsr"):  # SciPy's or CuPy's
            from .sparse import SparseDesign

            return SparseDesign(X, backend)
        home = backend_of(X)
        return DenseDesign(X if home is HOST or home.name == backend.name else to_host(X), backend)


def _open_genotypes(X: Genotypes, backend: Backend) -> Design:
    kind = PackedDesign
    if worth_compiling(backend, X.shape):
        kind = NumbaDesign
    elif backend.is_cuda and kernels_work(backend):
        kind = CudaDesign
    files = pieces(X)
    # Each file may keep its share of the device's memory, not a share of what the others left.
    budget = resident_budget(backend)
    parts = [
        kind(bed, rows, backend, None if budget is None else budget * len(rows) // X.shape[1])
        for bed, _, rows in files
    ]
    return parts[0] if len(parts) == 1 else JoinedDesign(parts, [own for _, own, _ in files])
