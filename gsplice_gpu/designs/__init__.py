"""Designs: the only code that touches all of X."""

from __future__ import annotations

import sys
from typing import Any

from array_api_compat import is_dask_array as is_dask

from ..backend import Backend, choose_backend
from ..data.groups import GroupIndex
from .base import Columns
from .choice import fit_needs, open_local
from .genotypes import Genotypes
from .sharded import ShardedDesign, find_client

__all__ = ["fit_needs", "is_dask", "open_design", "open_local"]


def open_design(
    X: Any,
    device: str | Backend,
    index: GroupIndex,
    *,
    local: bool = False,
    whole: bool = False,
    needs: float = 0,
) -> Columns:
    """The design for a checked `X`: on Dask's workers where that applies, else on `device`.

    Workers get only the columns in groups, unless it must be `whole`.
    """
    if is_dask(X) or (isinstance(X, Genotypes) and "distributed" in sys.modules and not local):
        client = find_client(required=is_dask(X))
        if client is not None:
            return ShardedDesign(client, X, device, index, whole)
    return open_local(X, choose_backend(device, X), needs)
