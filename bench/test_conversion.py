"""The conversion of dosages, on one thread and on two."""

import shutil
from functools import partial

import numpy as np
import pytest

from gsplice_gpu.backend import threads
from gsplice_gpu.io import read_bgen, read_pgen, read_vcf

from .genotype_files import Fileset
from .measure import process, seconds

pytestmark = pytest.mark.skipif(not shutil.which("plink2"), reason="plink2 is not installed")
#: The samples and variants, the reader, and plink2's export. Each takes one thread 20 s or more:
#: the processes need time to start, so a short conversion gains less.
FORMATS = {
    "pgen": ((10_000, 200_000), partial(read_pgen, dosages=True), None),
    "bgen": ((50_000, 25_000), read_bgen, ["bgen-1.2", "bits=8"]),
    "vcf.gz": ((50_000, 4000), partial(read_vcf, dosages=True), ["vcf", "bgz", "vcf-dosage=DS"]),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_two_threads(kind, tmp_path, figures):
    (samples, variants), read, export = FORMATS[kind]
    stem = Fileset.simulate(tmp_path / "d", samples, variants, dosages=True).stem
    if export:
        process(["plink2", "--pfile", stem, "--export", *export, "--out", stem])

    def on(count):
        with threads.exactly(count):
            return seconds(partial(read, f"{stem}.{kind}"))

    one, two = np.min([(on(1), on(2)) for _ in range(2)], axis=0)
    shutil.rmtree(tmp_path)
    figures(one=one, two=two, speed=one / two, ms_for_each_variant=1000 * two / variants)
    assert one / two >= 1.6
