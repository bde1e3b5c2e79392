"""The whole command on 100,000 samples with 20 covariates, beside one plink2 scan."""

import shutil

import numpy as np
import pytest

from .genotype_files import Fileset

pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
SAMPLES, VARIANTS, COVARIATES = 100_000, 50_000, 20


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    yield (path := tmp_path_factory.mktemp("cohort"))
    shutil.rmtree(path)


@pytest.fixture(scope="module")
def cohort(folder):
    return Fileset.simulate(folder / "cohort", SAMPLES, VARIANTS)


@pytest.fixture(scope="module")
def scan(cohort):
    """A linear scan, also for case/control: a logistic one takes longer."""
    trait = cohort.trait("scan", 1, 0.04, COVARIATES)
    trait.fit()  # fills the kernel cache
    return trait.scan()


def measure(trait, scan, figures):
    ours, peak = trait.fit()
    beyond, recovery = (peak - trait.fileset.bytes) / 1e6, trait.recovery()
    figures(ours=ours, plink2=scan, ratio=scan / ours, megabytes_beyond_bed=beyond, **recovery)
    assert scan / ours >= 1
    assert beyond <= 1500
    assert recovery["found"] >= 0.9 * recovery["planted"]


@pytest.mark.parametrize(
    ("errors", "loci", "effect"),
    [("normal", 150, 0.04), ("cases", 20, 0.14), ("skewed", 150, 0.04)],
)
def test_beside_plink2(errors, loci, effect, cohort, scan, figures):
    measure(cohort.trait(errors, loci, effect, COVARIATES, errors), scan, figures)


@pytest.mark.parametrize(
    ("errors", "loci", "effect"),
    [("normal", 150, 0.04), ("cases", 20, 0.14), ("skewed", 150, 0.04)],
)
def test_a_sparse_kinship(errors, loci, effect, cohort, scan, figures):
    trait = cohort.trait(f"related-{errors}", loci, effect, COVARIATES, errors, familial=0.3)
    kinship = cohort.sparse_kinship()
    runs = [(trait.fit()[0], *trait.fit(*kinship)) for _ in range(3)]  # in turn, as speed drifts
    plain, mixed, peak = np.median(runs, axis=0)
    beyond, recovery = (peak - cohort.bytes) / 1e6, trait.recovery()
    figures(plain=plain, mixed=mixed, ratio=mixed / plain, megabytes_beyond_bed=beyond, **recovery)
    assert mixed <= 2 * plain
    assert recovery["found"] >= 0.9 * loci


def test_linkage_disequilibrium(folder, figures):
    trait = Fileset.linked(folder / "linked", SAMPLES, VARIANTS).trait("y", 150, 0.04, COVARIATES)
    ours, peak = trait.fit()
    beyond, scan = (peak - trait.fileset.bytes) / 1e6, trait.scan()
    recovery = trait.recovery()
    figures(ours=ours, plink2=scan, ratio=scan / ours, megabytes_beyond_bed=beyond, **recovery)
    assert scan / ours >= 0.15  # a loss to plink2, which must not grow
    assert beyond <= 1500
    assert recovery["found"] >= 0.9 * recovery["planted"]


def test_ten_times_the_samples_and_the_loci(cohort, scan, folder, figures):
    """Reading grows with n, and the search with n and the loci."""
    small = Fileset.simulate(folder / "small", SAMPLES // 10, VARIANTS)
    runs = {
        "tenth_of_samples": small.trait("few", 15, 0.04 * 10**0.5, COVARIATES),
        "15_loci": cohort.trait("few", 15, 0.04, COVARIATES),
        "150_loci": cohort.trait("many", 150, 0.04, COVARIATES),
    }
    costs = {name: trait.fit() for name, trait in runs.items()}
    for name, (seconds, peak) in costs.items():
        figures(case=name, seconds=seconds, megabytes=(peak - runs[name].fileset.bytes) / 1e6)
    assert costs["15_loci"][0] <= 10 * costs["tenth_of_samples"][0]
    assert costs["150_loci"][0] <= 10 * costs["15_loci"][0]
