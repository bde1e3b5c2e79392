"""Awkward problems whose selections are pinned. Run as a script at a release, it writes them."""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from tests.support.data import genotypes
from tests.support.traits import LAWS, linked_calls, plant


def problems():
    """Each one's name, estimator, X, y and covariates."""
    for seed, law in enumerate(["exp(z)", "t4", "counts", "normal"]):
        rng = np.random.default_rng(seed)
        calls = linked_calls(rng, 400, 1200).astype(float)
        y, _ = plant(rng, calls, LAWS[law](rng, 400), 5, 0.1)
        calls[rng.random(calls.shape) < 0.002] = np.nan
        X, covariates = genotypes(calls), rng.standard_normal((400, seed))
        for kind, target in ((GroupSplicingRegressor, y), (GroupSplicingClassifier, y > 0.3)):
            yield f"{kind.__name__}, {law}", kind, X, target, covariates


def selections():
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return {
            name: kind(6).fit(X, y, covariates=covariates).selected_groups_.tolist()
            for name, kind, X, y, covariates in problems()
        }


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(selections()) + "\n")
