"""The whole `gsplice fit` process on a .bed file, beside one plink2 association scan."""

import os
import shutil
import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from gsplice_gpu.io import read_plink
from tests.support.families import ESTIMATORS, draw

from .genotype_files import Fileset
from .measure import seconds

pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")


def planted(stem, n_variants):
    return Fileset.simulate(stem, 10_000, n_variants).trait("y", 20, 0.15)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("packed")
    yield planted(folder / "study", 200_000)
    shutil.rmtree(folder)


def test_beside_plink2(study, figures):
    study.fit()  # fills the kernel cache
    # In turn, since a shared machine's speed drifts from minute to minute.
    ours, peak, scan = np.median([(*study.fit(), study.scan()) for _ in range(3)], axis=0)
    beyond = (peak - study.fileset.bytes) / 1e6
    figures(ours=ours, plink2=scan, ratio=scan / ours, megabytes_beyond_bed=beyond)
    figures(**study.recovery())
    assert scan / ours >= 4
    assert beyond < 700


@pytest.mark.parametrize("missing", [0, 0.02])
def test_twenty_traits(study, missing, figures):
    """Traits that miss different samples each need their own factors."""
    fileset, path = study.fileset, f"{study.fileset.stem}.twenty.pheno"
    traits = {f"y{k}": fileset.trait("other", 20, 0.15, seed=k).y for k in range(20)}
    rng = np.random.default_rng(0)
    traits = {name: np.where(rng.random(len(y)) < missing, np.nan, y) for name, y in traits.items()}
    pd.read_csv(study.flags[1], sep="\t").drop(columns="y").assign(**traits).to_csv(
        path, sep="\t", index=False, na_rep="NA"
    )
    twenty = study._replace(flags=["--pheno", path, "--pheno-name", "all"])
    study.fit()
    one, many = np.median([(study.fit(), twenty.fit()) for _ in range(1 if missing else 3)], axis=0)
    figures(one=one[0], twenty=many[0], ratio=many[0] / one[0], megabytes=many[1] / 1e6)
    assert many[0] <= (20 if missing else 6) * one[0]


def test_dosages(tmp_path, figures):
    fileset = Fileset.simulate(tmp_path / "imputed", 10_000, 200_000, dosages=True)
    conversion, trait = seconds(fileset.read), fileset.trait("y", 20, 0.15)
    trait.fit()
    (ours, peak), scan = np.median([trait.fit() for _ in range(3)], axis=0), trait.scan()
    beyond, recovery = (peak - fileset.bytes) / 1e6, trait.recovery()
    shutil.rmtree(tmp_path)
    figures(ours=ours, plink2=scan, ratio=scan / ours, megabytes_beyond_cache=beyond)
    figures(conversion=conversion, **recovery)
    assert scan / ours >= 2
    assert beyond < 700


def test_weighted(study, figures):
    X, model = read_plink(study.fileset.stem), GroupSplicingRegressor(20, device="cpu")
    weights = np.random.default_rng(0).uniform(0.5, 2, len(X))
    runs = [[seconds(partial(model.fit, X, study.y, w)) for w in (None, weights)] for _ in range(5)]
    plain, weighted = np.median(runs, axis=0)
    figures(unweighted=plain, weighted=weighted, ratio=weighted / plain)
    assert weighted <= 3 * plain


def test_fifty_loci_in_every_family(study, figures):
    """Each variant has 0.16 per SD on every linear predictor."""
    X, rng = read_plink(study.fileset.stem), np.random.default_rng(0)
    variants = rng.choice(X.shape[1], 50, replace=False)
    calls = X[:, variants].to_numpy()
    calls = np.nan_to_num((calls - np.nanmean(calls, axis=0)) / np.nanstd(calls, axis=0))
    etas = calls @ rng.choice([-0.16, 0.16], (50, 3))
    traits = {
        "linear": (GroupSplicingRegressor, etas[:, 0] + rng.standard_normal(len(X))),
        "logistic": (GroupSplicingClassifier, rng.random(len(X)) < expit(2 * etas[:, 0])),
        **{name: (kind, draw(name, rng, etas)) for name, kind in ESTIMATORS.items()},
    }
    GroupSplicingRegressor(20, device="cpu").fit(X, study.y)
    for name, (kind, y) in traits.items():
        model = kind(20, device="cpu")
        time = seconds(partial(model.fit, X, y))
        true = np.isin(model.selected_groups_, variants // 20)
        figures(family=name, seconds=time, found=true.sum(), false=(~true).sum())
        assert true.sum() >= 35
        assert (~true).sum() <= 2


def test_wide_groups(study, figures):
    X, model = read_plink(study.fileset.stem)[:, :40_000], GroupSplicingRegressor(500, device="cpu")
    pairs = [(seconds(lambda: model.fit(X, study.y)), study.scan()) for _ in range(3)]
    ours, scan = np.median(pairs, axis=0)
    figures(ours=ours, plink2=scan, ratio=scan / ours, groups=len(model.selected_groups_))
    assert scan / ours >= 1


GENERIC = """
import sys, numpy as np
from bench.measure import seconds
from gsplice_gpu import GroupSplicingRegressor, io
from gsplice_gpu.backend import HOST
from gsplice_gpu.designs import base, open_local
X, y = io.read_plink(sys.argv[1]), np.load(sys.argv[2])
design, centre = open_local(X, HOST), base.Centre(HOST, np.ones(X.shape[1]))
model = GroupSplicingRegressor(20, device="cpu")
for work in (lambda: design.correlate(y[None, :], centre), lambda: model.fit(X, y)):
    work()
    print(seconds(work, 2))
"""


def test_on_a_generic_processor(study, tmp_path, figures):
    np.save(tmp_path / "y.npy", study.y)
    command = [sys.executable, "-c", GENERIC, study.fileset.stem, tmp_path / "y.npy"]
    targets = {}, {"NUMBA_CPU_NAME": "generic"}
    runs = [subprocess.check_output(command, env=os.environ | own).split() for own in targets * 3]
    native, generic = np.median(np.array(runs, float).reshape(3, 2, 2), axis=0)
    one_pass, fit = generic / native
    figures(one_pass=one_pass, fit=fit, native_pass=native[0], native_fit=native[1])
    assert one_pass <= 5
    assert fit <= 2.5


def test_ten_times_the_variants(study, tmp_path, figures):
    large = planted(tmp_path / "large", 2_000_000)
    small, big = (min(trait.fit()[0] for _ in range(2)) for trait in (study, large))
    os.unlink(f"{large.fileset.stem}.bed")
    figures(seconds=small, then=big, growth=big / small)
    assert big <= 12 * small
