"""Products with X, and the command's fixed costs, on the cohort with linkage."""

import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.backend import HOST
from gsplice_gpu.backend.threads import in_parallel, own_threads
from gsplice_gpu.designs import open_local
from gsplice_gpu.designs.base import Centre
from gsplice_gpu.kernels.dots import ROUTE

from .genotype_files import WINDOW
from .linked_cohort import cohort, scan, trait
from .measure import seconds

pytest.importorskip("msprime")
#: The most plain reads for XᵀR with so many residuals, and for X v: with VNNI, and without.
FLOORS = {1: (1.5, 3), 4: (4, 9), 24: (25, 45), "X v": (5, 8)}


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("work", FLOORS)
def test_products_beside_a_plain_read(work, missing, figures):
    fileset, rng = cohort(missing), np.random.default_rng(0)
    design, words = open_local(fileset.read(), HOST), np.memmap(f"{fileset.stem}.bed", "u8", "r", 3)
    (n, p), means = design.shape, np.ones(design.shape[1])
    if work == "X v":
        product = partial(design.combine, np.arange(p), means, rng.standard_normal(p), rough=True)
    else:
        product = partial(design.correlate, rng.standard_normal((work, n)), Centre(HOST, means))
    read = partial(in_parallel, lambda a, b: words[a:b].max(), len(words))
    with own_threads():
        plain, ours = np.median([(seconds(read), seconds(product)) for _ in range(8)][1:], axis=0)
    figures(seconds=ours, plain_read=plain, reads=ours / plain)
    assert ours / plain <= FLOORS[work][not ROUTE.accumulates] * (1.7 if missing else 1)


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_the_fixed_cost_beside_a_scan(figures):
    noise = trait("noise")
    noise.fit()  # fills the kernel cache
    ours, theirs = np.median([(noise.fit()[0], scan()) for _ in range(3)], axis=0)
    figures(ours=ours, plink2=theirs, scans=ours / theirs)
    assert ours <= theirs / 4


@pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
def test_the_first_fit_and_what_it_selects(tmp_path, monkeypatch, figures):
    oligo, runs = trait("oligo"), []
    for turn in range(3):
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / str(turn)))
        runs.append((oligo.fit()[0], oligo.fit()[0], scan()))
    first, later, theirs = np.median(runs, axis=0)
    table = pd.read_csv(f"{oligo.fileset.stem}.groups.tsv", sep="\t")
    windows = pd.Index(oligo.fileset.read().variants["id"]).get_indexer(table["lead"]) // WINDOW
    causal = np.isin(windows, list(oligo.windows)).sum()
    figures(first=first, compiling=first - later, plink2=theirs, groups=len(table), causal=causal)
    assert first - later <= theirs / 2  # release f9b85d7 compiled for as long as a scan takes
    assert causal >= max(15, len(table) - 2)
