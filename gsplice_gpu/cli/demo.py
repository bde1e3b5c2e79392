"""`gsplice demo`: a simulated study, fitted with the command that a user would type."""

from __future__ import annotations

import shlex
from pathlib import Path
from types import SimpleNamespace

import click
import numpy as np
import pandas as pd

from ..designs.codes import CALLS
from ..designs.genotypes import BED_MAGIC
from ..io.output import write_together
from . import main

_SAMPLES, _CHROMOSOMES, _PER_CHROMOSOME, _GENES_EACH, _PLANTED = 1000, 4, 500, 30, 5
_SPACING = 2000  # base pairs between variants


def run(arguments: SimpleNamespace) -> None:
    folder = Path(arguments.out)
    folder.mkdir(parents=True, exist_ok=True)
    files, planted = _simulate(np.random.default_rng(0))
    write_together({folder / f"demo.{suffix}": content for suffix, content in files.items()})
    stem = str(folder / "demo")
    command = ["fit", "--bfile", stem, "--pheno", f"{stem}.pheno", "--covar", f"{stem}.covar"]
    command += ["--regions", f"{stem}.genes.txt", "--out", stem]
    click.echo(f"$ gsplice {shlex.join(command)}")
    main(command, standalone_mode=False)
    found = set(pd.read_csv(f"{stem}.groups.tsv", sep="\t")["group"])
    click.echo(f"\n{'gene':<10}{'planted':<9}found")
    for gene in sorted(planted | found):
        click.echo(
            f"{gene:<10}{'yes' if gene in planted else 'no':<9}{'yes' if gene in found else 'no'}"
        )
    click.echo(
        f"Found {len(planted & found)} of {len(planted)} planted genes, and {len(found - planted)} "
        "others."
    )


def _simulate(rng: np.random.Generator) -> tuple[dict[str, str | bytes], set[str]]:
    n, p = _SAMPLES, _CHROMOSOMES * _PER_CHROMOSOME
    # Each haplotype thresholds a Gaussian chain along the genome, which gives decaying LD.
    latent = rng.standard_normal((p, n, 2))
    for j in range(1, p):
        if j % _PER_CHROMOSOME:
            latent[j] = 0.9 * latent[j - 1] + np.sqrt(1 - 0.9**2) * latent[j]
    counts = (latent > rng.uniform(0, 1.5, (p, 1, 1))).sum(axis=2)
    chrom, slot = np.divmod(np.arange(p), _PER_CHROMOSOME)
    positions = (slot + 1) * _SPACING

    genes = {}
    for number in range(_CHROMOSOMES * _GENES_EACH):
        first = number // _GENES_EACH * _PER_CHROMOSOME + number % _GENES_EACH * 16
        genes[f"GENE{number + 1:03}"] = np.arange(first, first + rng.integers(3, 20))
    planted = set(rng.choice(list(genes), _PLANTED, replace=False).tolist())
    age, sex = rng.integers(20, 70, n), rng.choice(["female", "male"], n)
    trait = 0.02 * age + 0.5 * (sex == "male") + rng.standard_normal(n)
    for gene in sorted(planted):
        effect = rng.standard_normal(3) @ counts[rng.choice(genes[gene], 3, replace=False)]
        trait += 0.35 * effect / effect.std()

    codes = np.where(rng.random((p, n)) < 0.01, 1, np.array([3, 2, 0])[counts])
    ids = [f"F{i + 1} S{i + 1}" for i in range(n)]
    lines = {
        "fam": [f"{sample} 0 0 0 -9" for sample in ids],
        "bim": [f"{chrom[j] + 1}\tsnp{j + 1}\t0\t{positions[j]}\tA\tG" for j in range(p)],
        "pheno": ["FID IID trait", *(f"{ids[i]} {trait[i]:.4f}" for i in range(n))],
        "covar": ["FID IID age sex", *(f"{ids[i]} {age[i]} {sex[i]}" for i in range(n))],
        "genes.txt": [
            f"{chrom[own[0]] + 1} {positions[own[0]]} {positions[own[-1]]} {gene}"
            for gene, own in genes.items()
        ],
    }
    text = {suffix: "\n".join([*rows, ""]) for suffix, rows in lines.items()}
    return {"bed": BED_MAGIC + CALLS.pack(codes).tobytes(), **text}, planted
