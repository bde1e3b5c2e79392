"""Simulated PLINK studies, and the commands that are timed on them."""

import os
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from gsplice_gpu.designs.codes import CALLS
from gsplice_gpu.designs.genotypes import BED_MAGIC
from gsplice_gpu.io import read_pgen, read_plink
from tests.support.traits import linked_calls

from .measure import process

THREADS = ["--threads", os.cpu_count()]
WINDOW, SIBLINGS = 20, 4


class Fileset(NamedTuple):
    """With `dosages`, a PGEN that is converted into a cache beside it."""

    stem: Path
    dosages: bool = False

    @staticmethod
    def simulate(stem, n_samples, n_variants, dosages=False):
        """Unlinked variants with 1% missing calls; or dosages, of which plink2 omits a third."""
        dummy = [
            "--dummy",
            n_samples,
            n_variants,
            0 if dosages else 0.01,
            "scalar-pheno",
            *["dosage-freq=1"] * dosages,
        ]
        make = [] if dosages else ["--make-bed"]
        process(["plink2", *dummy, "--seed", 1, *THREADS, *make, "--out", stem])
        return Fileset(stem, dosages)

    @staticmethod
    def linked(stem, n_samples, n_variants, block=250):
        """Blocks in which several windows echo each signal. In each, a sample has the genotypes
        of one of 500 mosaics of 24 founders."""
        rng = np.random.default_rng(1)
        with open(f"{stem}.bed", "wb") as bed:
            bed.write(BED_MAGIC)
            for _ in range(n_variants // block):
                calls = linked_calls(rng, 500, block, founders=24, switch=0.01).T
                codes = np.array([3, 2, 0], np.uint8)[calls][:, rng.integers(500, size=n_samples)]
                bed.write(CALLS.pack(codes).tobytes())
        Path(f"{stem}.bim").write_text("".join(f"1 v{j} 0 {j} A G\n" for j in range(n_variants)))
        Path(f"{stem}.fam").write_text("".join(f"0 s{i} 0 0 0 -9\n" for i in range(n_samples)))
        return Fileset(stem)

    @property
    def bytes(self):
        files = Path(f"{self.stem}.cache").iterdir() if self.dosages else [f"{self.stem}.bed"]
        return sum(map(os.path.getsize, files))

    @property
    def source(self):
        return ["--pfile" if self.dosages else "--bfile", self.stem]

    def read(self):
        if self.dosages:
            return read_pgen(self.stem, dosages=True, cache=f"{self.stem}.cache")
        return read_plink(self.stem)

    def sparse_kinship(self):
        """Write a .grm.sp that takes the samples as siblings, four at a time; return its flags."""
        samples, stem = read_plink(self.stem).samples, self.stem
        samples[["fid", "iid"]].to_csv(f"{stem}.grm.id", sep="\t", header=False, index=False)
        pairs = ((i, j) for i in range(len(samples)) for j in range(i - i % SIBLINGS, i + 1))
        lines = (f"{i}\t{j}\t{1 if i == j else 0.5}\n" for i, j in pairs)
        Path(f"{stem}.grm.sp").write_text("".join(lines))
        return ["--grm", f"{stem}.grm.sp"]

    def trait(self, name, loci, effect, covariates=0, errors="normal", familial=0.0, seed=0):
        """Write a trait with `loci` variants of `effect` per SD. `errors` may be "skewed", or
        "cases" for about 10% cases. `familial` is the variance that siblings share."""
        X, rng = self.read(), np.random.default_rng(seed)
        planted = rng.choice(X.shape[1], loci, replace=False)
        ids = (
            X.samples[["fid", "iid"]].set_axis(["FID", "IID"], axis=1).iloc[:, int(self.dosages) :]
        )
        signal = np.zeros(len(X))
        for part in np.array_split(planted, -(-loci // 100)):
            calls = X[:, part].to_numpy()
            standard = (calls - np.nanmean(calls, axis=0)) / np.nanstd(calls, axis=0).clip(1e-9)
            signal += effect * np.nansum(standard, axis=1)
        values = rng.standard_normal((len(X), covariates)).round(6)
        signal += values @ np.full(covariates, 0.05)
        noise = rng.standard_normal(len(X))
        if familial:
            signal += rng.normal(0, familial**0.5, len(X))[np.arange(len(X)) // SIBLINGS]
        y = {
            "normal": signal + noise,
            "skewed": signal + np.exp(0.5 * noise) / np.exp(0.5 * noise).std(),
            "cases": 1 + (rng.random(len(X)) < expit(signal - 2.35)),
        }[errors]
        flags = ["--pheno", f"{self.stem}.{name}.pheno"]
        ids.assign(y=y).to_csv(flags[1], sep="\t", index=False)
        if covariates:
            flags += ["--covar", f"{self.stem}.{name}.covar"]
            table = pd.concat([ids, pd.DataFrame(values).add_prefix("C")], axis=1)
            table.to_csv(flags[3], sep="\t", index=False)
        return Trait(self, y, set(planted // WINDOW), flags)


class Trait(NamedTuple):
    fileset: Fileset
    y: np.ndarray
    windows: set
    flags: list

    def fit(self, *flags, groups=None):
        """The seconds and peak bytes of the whole command. `groups` has flags for other groups."""
        stem = self.fileset.stem
        options = [
            *(groups or ["--window-variants", WINDOW]),
            "--device",
            "cpu",
            "--quiet",
            *THREADS,
        ]
        command = [sys.executable, "-m", "gsplice_gpu", "fit", *self.fileset.source, *self.flags]
        options += ["--dosages", "--cache", f"{stem}.cache"] * self.fileset.dosages
        return process([*command, *options, *flags, "--out", stem])

    def recovery(self):
        """How the last fit did."""
        table = pd.read_csv(f"{self.fileset.stem}.groups.tsv", sep="\t")
        found = set(table["start"] // WINDOW)
        counts = map(len, (self.windows, found & self.windows, found - self.windows))
        return dict(zip(("planted", "found", "false"), counts, strict=True))

    def scan(self):
        """The seconds of plink2's cheapest association scan: linear, with no covariates."""
        stem = self.fileset.stem
        command = ["plink2", *self.fileset.source, *self.flags[:2], *THREADS, "--out", stem]
        return process([*command, "--glm", "allow-no-covars"])[0]
