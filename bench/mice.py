"""Problems on the heterogeneous-stock mice, from the folder that GSPLICE_DATA names."""

import os
from functools import cache
from pathlib import Path

import numpy as np

from gsplice_gpu.datasets import GroupRegression
from gsplice_gpu.io import read_plink


def data_file(name):
    return Path(os.environ["GSPLICE_DATA"]) / name


@cache
def mouse_design():
    """The variants that vary, still packed."""
    X = read_plink(data_file("mouse_hs1940"))
    return X[:, X.to_numpy().std(axis=0) > 0]


@cache
def _dosages():
    return np.asfortranarray(mouse_design().to_numpy())  # abess refuses constant columns


class PlantedMice:
    """Real genotypes in consecutive groups of log-normal sizes 1 to 60. Ten groups each act
    through up to three of their variants, and each explains `share` of the variance."""

    def __init__(self, share):
        self.share = share

    def simulate(self, seed):
        rng, X = np.random.default_rng(seed), _dosages()
        sizes = np.clip(np.round(rng.lognormal(2, 0.8, X.shape[1])), 1, 60).astype(int)
        groups = np.repeat(np.arange(len(sizes)), sizes)[: X.shape[1]]
        true_groups, coef = (
            np.sort(rng.choice(groups[-1] + 1, 10, replace=False)),
            np.zeros(X.shape[1]),
        )
        for group in true_groups:
            causal = rng.permutation(np.flatnonzero(groups == group))[:3]
            effects = rng.standard_normal(len(causal))
            coef[causal] = effects * np.sqrt(self.share) / np.std(X[:, causal] @ effects)
        y = X @ coef + np.sqrt(1 - 10 * self.share) * rng.standard_normal(len(X))
        return GroupRegression(X, y, groups, coef, true_groups)
