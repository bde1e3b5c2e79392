"""The whole `gsplice fit` process on a .bed file, beside one plink2 association scan."""

import os
import shutil
import sys

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import HOST
from gsplice_gpu.backend.threads import in_parallel
from gsplice_gpu.designs import open_local
from gsplice_gpu.designs.base import Centre
from gsplice_gpu.io import read_plink

from .measure import process, seconds

pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
THREADS = ["--threads", os.cpu_count()]


def make_study(stem, n_variants):
    """10,000 samples, 1% missing calls, and 20 planted variants. Returns y and their windows."""
    dummy = ["--dummy", 10_000, n_variants, 0.01, "scalar-pheno", "--seed", 1]
    process(["plink2", *dummy, "--make-bed", "--out", stem])
    X, rng = read_plink(stem), np.random.default_rng(0)
    planted = rng.choice(n_variants, 20, replace=False)
    calls = X[:, planted].to_numpy()
    standard = np.nan_to_num((calls - np.nanmean(calls, axis=0)) / np.nanstd(calls, axis=0))
    y = 0.15 * standard.sum(axis=1) + rng.standard_normal(len(X))
    table = X.samples[["fid", "iid"]].assign(y=y)
    table.to_csv(f"{stem}.pheno", sep="\t", index=False, header=["FID", "IID", "y"])
    return y, set(planted // 20)


def inputs(stem):
    return ["--bfile", stem, "--pheno", f"{stem}.pheno", *THREADS, "--out", stem]


def fit_command(stem):
    flags = ["--window-variants", 20, "--device", "cpu", "--quiet"]
    return [sys.executable, "-m", "gsplice_gpu", "fit", *inputs(stem), *flags]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    stem = tmp_path_factory.mktemp("packed") / "study"
    yield stem, *make_study(stem, 200_000)
    shutil.rmtree(stem.parent)


def test_beside_plink2(study, figures):
    stem, _, planted = study
    process(fit_command(stem))  # fills the kernel cache
    ours, peak = np.median([process(fit_command(stem)) for _ in range(3)], axis=0)
    theirs, _ = process(["plink2", *inputs(stem), "--glm", "allow-no-covars"])
    found = set(pd.read_csv(f"{stem}.groups.tsv", sep="\t")["start"] // 20)
    beyond = (peak - os.path.getsize(f"{stem}.bed")) / 1e6
    figures(ours=ours, plink2=theirs, ratio=theirs / ours, megabytes_beyond_bed=beyond)
    figures(planted=len(planted), found=len(found & planted), false=len(found - planted))
    assert theirs / ours >= 3
    assert beyond < 700


def test_a_pass_beside_a_plain_read(study, figures):
    X = read_plink(study[0])
    design, centre = open_local(X, HOST), Centre(HOST, np.ones(X.shape[1]))
    words = np.memmap(f"{study[0]}.bed", np.uint64, "r", 3)
    read = seconds(lambda: in_parallel(lambda a, b: words[a:b].max(), len(words)), 7)
    for count in (1, 4, 24):
        residuals = np.ones((count, X.shape[0]))
        time = seconds(lambda r=residuals: design.correlate(r, centre), 5)
        figures(residuals=count, seconds=time, plain_read=read, reads=time / read)


def test_ten_times_the_variants(study, tmp_path, figures):
    stem = study[0]
    large = tmp_path / "large"
    make_study(large, 2_000_000)
    small, big = (min(process(fit_command(s))[0] for _ in range(2)) for s in (stem, large))
    os.unlink(f"{large}.bed")
    figures(seconds=small, then=big, growth=big / small)
    assert big <= 12 * small


def test_dask_overhead(study, figures):
    """Two workers of one thread beside one process of two: the difference is Dask's cost."""
    distributed = pytest.importorskip("distributed")
    X, model = read_plink(study[0]), GroupSplicingRegressor(20, device="cpu")
    local = seconds(lambda: model.fit(X, study[1]), 3)
    expected = model.coef_
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with distributed.Client(n_workers=2, threads_per_worker=1, **options) as client:
        model.fit(X, study[1])
        sharded = seconds(lambda: model.fit(X, study[1]), 3)
        trip = seconds(lambda: client.gather(client.map(abs, range(2), pure=False)), 9)
    figures(local=local, sharded=sharded, empty_round_trip=trip)
    np.testing.assert_allclose(model.coef_, expected, atol=1e-8)
