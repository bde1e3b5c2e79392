"""The whole mouse command with `--mixed`, beside GEMMA's kinship step and scan."""

import re
import shutil
import sys

import numpy as np
import pytest

from gsplice_gpu.io import load_model

from .measure import process
from .mice import data_file

pytestmark = pytest.mark.skipif(not shutil.which("gemma"), reason="GEMMA is not installed")


def test_beside_gemma(real_data, tmp_path, figures):
    mice, out = data_file("mouse_hs1940"), tmp_path / "m"
    gemma = ["gemma", "-bfile", mice, "-maf", 0.0001, "-outdir", tmp_path, "-o", "g"]
    kinship = tmp_path / "g.sXX.txt"
    fit = [sys.executable, "-m", "gsplice_gpu", "fit", "--bfile", mice, "--window-variants", 10]
    fit += ["--device", "cpu", "--quiet", "--out", out]
    process([*fit, "--mixed"])  # fills the kernel cache
    steps = [*fit, "--mixed"], [*gemma, "-gk", 2], [*gemma, "-k", kinship, "-lmm", 1]
    ours, *theirs = np.median([[process(step)[0] for step in steps] for _ in range(3)], axis=0)
    theirs, own = sum(theirs), load_model(f"{out}.model.json").heritability
    pve = float(re.search(r"pve estimate.*= (\S+)", (tmp_path / "g.log.txt").read_text())[1])
    process([*fit, "--grm", kinship])
    on_theirs = load_model(f"{out}.model.json").heritability
    figures(ours=ours, gemma=theirs, ratio=theirs / ours)
    figures(heritability=own, on_gemmas_kinship=on_theirs, gemmas=pve)
    assert abs(own - pve) <= 0.02
    assert abs(on_theirs - pve) <= 0.001
    assert theirs / ours >= 4
