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
    X = np.asfortranarray(X / X.std(axis=0))
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    started = time.perf_counter()
    state = adelie.grpnet(
        X, adelie.glm.gaussian(y), groups=starts, n_threads=os.cpu_count(), progress_bar=False
    )
    seconds = time.perf_counter() - started
    supports = [np.unique(groups[row.indices[row.data != 0]]).tolist() for row in state.betas]
    print(json.dumps([supports, seconds]), flush=True)
