"""Runs in adelie's own environment: for each file named on standard input, print its path."""

import json
import os
import sys
import time

import adelie
import numpy as np

for line in sys.stdin:
    with np.load(line.strip()) as problem:
        X, y, groups = problem["X"], problem["y"], problem["groups"]
        cross_validate = bool(problem["cross_validate"])
    X = np.asfortranarray(X / X.std(axis=0))
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    started = time.perf_counter()
    glm = adelie.glm.gaussian(y)
    options = {"groups": starts, "n_threads": os.cpu_count(), "progress_bar": False}
    if cross_validate:
        adelie.cv_grpnet(X, glm, n_folds=5, min_ratio=0.03, seed=0, **options)
        print(json.dumps([None, time.perf_counter() - started]), flush=True)
        continue
    state = adelie.grpnet(X, glm, **options)
    seconds = time.perf_counter() - started
    supports = [np.unique(groups[row.indices[row.data != 0]]).tolist() for row in state.betas]
    print(json.dumps([supports, seconds]), flush=True)
