"""What an estimator makes of its input unasked: its groups, its splines and its likely slips."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import slips
from ..data.splines import spline_starts
from ..designs.genotypes import Genotypes
from ..fitting.inputs import Data, numeric_covariates
from ..fitting.solution import Solution
from ..io.annotations.grouping import USUAL_WINDOW, windows


def refuse_codes(data: Data, names: Any) -> None:
    """`names` are those of the covariates, and y is as it was given."""
    y = data.y[used := data.weights > 0]
    fields = [y[name] for name in y.dtype.names] if y.dtype.names else y.reshape(len(y), -1).T
    for field in (field for field in fields if field.dtype.kind in "iuf"):
        slips.refuse_codes(field, "y")
    columns = numeric_covariates(names, data.covariates[used], data.covariate_dummies)
    for name, values in columns.items():
        slips.refuse_codes(values, f"The covariate {name}")
    if isinstance(data.X, np.ndarray) and (code := slips.no_call_code(slips.glance(data.X))):
        raise ValueError(
            f"X has only 0, 1, 2 and {code:g}. If that is a missing call, read the file with "
            "io.read_counts, or impute it. If it is a real value, give missing_values='none'."
        )


def usual_groups(data: Data, splines: np.ndarray) -> Any:
    """What ``groups=None`` means. `splines` is from `spline_starts`."""
    if isinstance(X := data.X, Genotypes):
        placed = {"chrom", "pos"} <= set(X.variants)
        return windows(X.variants, count=USUAL_WINDOW, kb=None) if placed else USUAL_WINDOW
    if (splines < 0).all():
        return None
    firsts = np.where(splines < 0, np.arange(len(splines)), splines)
    if data.names is None:
        return pd.factorize(firsts)[0]
    return [
        re.sub(r"_ns1$", "", name) if isinstance(name, str) else name for name in data.names[firsts]
    ]


def splines_of(data: Data) -> np.ndarray:
    """Of the user's columns."""
    if isinstance(data.X, Genotypes):
        return np.zeros(0, int)
    return spline_starts(np.array(data.names, object)[None] if data.dummies else data.X, data.names)


def without_spline_tests(solution: Solution, data: Data, splines: np.ndarray) -> Solution:
    """One column of a spline's basis has no effect of its own."""
    if (splines < 0).all() or not solution.lead_tests:
        return solution
    curved = np.repeat(splines >= 0, data.dummies.widths if data.dummies else 1)[solution.leads]
    tests = type(solution.lead_tests)(*np.where(curved, np.nan, solution.lead_tests))
    return replace(solution, lead_tests=tests)
