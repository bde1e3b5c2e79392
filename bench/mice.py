"""Problems on the heterogeneous-stock mice, from the folder that GSPLICE_DATA names."""

import os
from functools import cache
from pathlib import Path

from gsplice_gpu.io import read_plink


def data_file(name):
    return Path(os.environ["GSPLICE_DATA"]) / name


@cache
def mouse_design():
    """The variants that vary, still packed."""
    X = read_plink(data_file("mouse_hs1940"))
    return X[:, X.to_numpy().std(axis=0) > 0]
