"""The search on the cohort with linkage: its speed beside plink2, its memory, and what it finds."""

import shutil

import numpy as np
import pandas as pd
import pytest

from .genotype_files import WINDOW
from .linked_cohort import causal, cohort, larger, scan, trait, uneven_genes

pytest.importorskip("msprime")
needs_plink2 = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
#: The least speed, as a multiple of a scan's. Then what a search on the whole model's Gram matrix
#: finds (release f9b85d7): causal windows, and groups over two windows from any causal variant.
FLOORS = {
    "oligo": (3, 16, 0),
    "lipid": (2, 74, 2),
    "height": (0.75, 250, 1),
    "disease": (1, 47, 0),
    "time": (1, 50, 0),
    "count": (1, 27, 0),
}


def found(own, name):
    """Of the last fit: its groups, its causal windows, and its groups far from any."""
    leads = pd.read_csv(f"{own.fileset.stem}.groups.tsv", sep="\t")["lead"]
    windows = pd.Index(own.fileset.read().variants["id"]).get_indexer(leads) // WINDOW
    distances = np.abs(windows[:, None] - causal(name) // WINDOW).min(axis=1)
    return len(windows), int(np.sum(distances == 0)), int(np.sum(distances > 2))


@needs_plink2
@pytest.mark.parametrize("name", FLOORS)
def test_a_trait_beside_a_scan(name, figures):
    own, (speed, windows, far) = trait(name), FLOORS[name]
    own.fit()  # fills the kernel cache, and the page cache
    ours, peak, theirs = np.median([(*own.fit(), scan()) for _ in range(3)], axis=0)
    groups, right, wrong = found(own, name)
    beyond = (peak - cohort().bytes) / 1e9
    figures(ours=ours, plink2=theirs, speed=theirs / ours, beyond_gb=beyond)
    figures(groups=groups, causal=right, far=wrong)
    assert right >= 0.97 * windows
    assert wrong <= far + 1
    assert beyond <= 1
    assert theirs / ours >= speed


@pytest.mark.parametrize("case", ["missing calls", "skewed errors", "uneven genes"])
def test_an_awkward_height(case, figures):
    plain = trait("height")
    own = trait("skewed" if case == "skewed errors" else "height", case == "missing calls")
    groups = uneven_genes() if case == "uneven genes" else None
    usual, ours = np.min([(plain.fit()[0], own.fit(groups=groups)[0]) for _ in range(2)], axis=0)
    figures(ours=ours, usual=usual, ratio=ours / usual)
    assert ours <= 2 * usual


def test_ten_times_the_data(figures):
    small, large = trait("height"), larger()
    small.fit()
    usual = np.median([small.fit()[0] for _ in range(3)])
    ours, peak = min(large.fit() for _ in range(2))  # the first brings the file into memory
    groups = len(pd.read_csv(f"{large.fileset.stem}.groups.tsv", sep="\t"))
    beyond = (peak - large.fileset.bytes) / 1e9
    figures(ours=ours, usual=usual, ratio=ours / usual, groups=groups, beyond_gb=beyond)
    assert ours <= 13 * usual
