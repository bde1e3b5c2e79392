"""The heterogeneous-stock mice, split for prediction."""

import numpy as np
import pandas as pd

from gsplice_gpu.io import read_plink

COLUMNS = {"CD8": "PHENO1", "MCH": "PHENO6"}


def split_mice(folder, trait, seed=0):
    """All variants in windows of 10, then X and y for the training and the held-out mice."""
    X = read_plink(folder / "mouse_hs1940", keep_unplaced=True)
    windows = X.variants["chrom"] + ":" + (X.variants.groupby("chrom").cumcount() // 10).astype(str)
    y = pd.to_numeric(X.samples[COLUMNS[trait]], errors="coerce").to_numpy()
    measured = np.flatnonzero(~np.isnan(y))
    held_out = np.random.default_rng(seed).random(len(measured)) < 0.2
    return windows, *((X[rows], y[rows]) for rows in (measured[~held_out], measured[held_out]))
