"""Lead columns: a cheap way to tell which groups carry the same signal."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..backend import Array
from .scan import Scan
from .working_set import WorkingSet


def lead_columns(
    working: WorkingSet, scan: Scan, groups: Sequence[int], residual: Array | None
) -> tuple[np.ndarray, np.ndarray]:
    """For any groups: the |z| of each one's best column, and those columns' |correlations|.

    `residual` is (1, n), or None for the response, whose products are known.
    """
    listed = [working.index.members(group) for group in groups]
    columns, starts = np.concatenate(listed), np.cumsum([0, *map(len, listed)])[:-1]
    if residual is None:
        products = scan.first_products[columns]
    else:
        products = working.rows.column_products(columns, residual)
    scale = 1 / np.where(scan.spreads[columns] > 0, scan.spreads[columns], np.inf)
    z = np.abs(products) * scale
    leads = starts + np.array([part.argmax() for part in np.split(z, starts[1:])])
    covariance = working.rows.column_gram(columns[leads])
    return z[leads], np.abs(covariance) * scale[leads] * scale[leads, None]
