"""What the cohort's fits would ask of a GPU, counted on the mock. Nothing here is a time."""

import pandas as pd
import pytest

from gsplice_gpu import GroupSplicingClassifier, GroupSplicingRegressor
from tests.support import quick_kernels
from tests.support.meter import Meter

from .genotype_files import WINDOW
from .linked_cohort import SAMPLES, cohort, trait

pytest.importorskip("msprime")
LENGTHS = SAMPLES, SAMPLES // 4, 12_544  # the last is a packed row, padded


def test_sweeps_of_few_loci_and_of_many(figures):
    covariates, means = pd.read_csv(f"{cohort().stem}.covar", sep="\t").iloc[:, 2:], {}
    for name in ("oligo", "height", "disease"):
        kind = GroupSplicingClassifier if name == "disease" else GroupSplicingRegressor
        with pytest.MonkeyPatch.context() as patch:
            quick_kernels.install(patch)
            meter, model = Meter(patch, LENGTHS), kind(WINDOW, device="cuda", effects="all")
            model.fit(cohort().read(), trait(name).y, covariates=covariates)
        sweeps = meter.sweeps()
        means[name] = sweeps[["waits", "launches"]].mean()
        figures(trait=name, groups=len(model.selected_groups_), sweeps=len(sweeps), **means[name])
        assert not sweeps[["long transfers", "host arithmetic", "bytes of X"]].any(axis=None)
    assert (means["height"] <= 2 * means["oligo"]).all()
