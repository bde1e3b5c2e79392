"""The simulated studies that `gsplice demo` writes, and that the manual's how-tos use."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..designs.codes import CALLS
from ..designs.genotypes import BED_MAGIC

Files = dict[str, str | bytes]
_SAMPLES, _CHROMOSOMES, _PER_CHROMOSOME, _GENES_EACH, _PLANTED = 1000, 4, 500, 30, 5
_SPACING = 2000  # base pairs between variants


def _text(lines: dict[str, list[str]]) -> Files:
    return {suffix: "\n".join([*rows, ""]) for suffix, rows in lines.items()}


def common_variants(rng: np.random.Generator) -> tuple[Files, set[str]]:
    """A study with linkage, by the suffixes of its files; and the genes that act."""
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

    codes = CALLS.encode(np.where(rng.random((p, n)) < 0.01, -1, counts))
    ids = [f"F{i + 1} S{i + 1}" for i in range(n)]
    lines = {
        "fam": [f"{sample} 0 0 0 -9" for sample in ids],
        "bim": [f"{chrom[j] + 1}\tsnp{j + 1}\t0\t{positions[j]}\tA\tG" for j in range(p)],
        "pheno": ["FID IID trait", *(f"{ids[i]} {trait[i]:.4f}" for i in range(n))],
        "covar": ["FID IID age sex", *(f"{ids[i]} {age[i]} {sex[i]}" for i in range(n))],
        "test.txt": ids[::5],
        "sumstats.tsv": _scan(counts, trait),
        "genes.txt": [
            f"{chrom[own[0]] + 1} {positions[own[0]]} {positions[own[-1]]} {gene}"
            for gene, own in genes.items()
        ],
    }
    return {"bed": BED_MAGIC + CALLS.pack(codes).tobytes(), **_text(lines)}, planted


def _scan(counts: np.ndarray, trait: np.ndarray) -> list[str]:
    """The lines of each variant's own regression."""
    n, variances = len(trait), counts.var(axis=1)
    effects = counts @ (trait - trait.mean()) / n / variances
    errors = np.sqrt((trait.var() / variances - effects**2) / (n - 2))
    rows = enumerate(zip(effects, errors, strict=True), 1)
    return [
        "rsid\teffect_allele\tother_allele\tbeta\tstandard_error\tn",
        *(f"snp{j}\tA\tG\t{effect:.5f}\t{error:.5f}\t{n}" for j, (effect, error) in rows),
    ]


def rare_variants(rng: np.random.Generator) -> Files:
    """100 genes of 30 rare variants. Most in GENE007, GENE042 and GENE088 raise the trait."""
    n, genes, size = 5000, 100, 30
    counts = rng.binomial(2, rng.uniform(1e-4, 2e-3, (genes * size, 1)), (genes * size, n))
    gene = np.arange(len(counts)) // size + 1
    acting = np.isin(gene, (7, 42, 88)) & (rng.random(len(counts)) < 0.7)
    trait = 0.5 * counts[acting].sum(axis=0) + rng.standard_normal(n)
    lines = {
        "fam": [f"F{i + 1} S{i + 1} 0 0 0 {value:.4f}" for i, value in enumerate(trait)],
        "bim": [f"1\tv{j + 1}\t0\t{100 * (j + 1)}\tA\tG" for j in range(len(counts))],
        "sets.tsv": ["variant\tgene", *(f"v{j + 1}\tGENE{own:03}" for j, own in enumerate(gene))],
    }
    return {"bed": BED_MAGIC + CALLS.pack(CALLS.encode(counts)).tobytes(), **_text(lines)}


def expression(rng: np.random.Generator) -> Files:
    """300 genes in 200 samples. The trait is linear in G017, and U-shaped in G123."""
    values = rng.standard_normal((200, 300))
    trait = values[:, 16] + 0.7 * values[:, 122] ** 2 + rng.standard_normal(len(values))
    table = pd.DataFrame(values, columns=[f"G{j + 1:03}" for j in range(values.shape[1])])
    table.insert(0, "trait", trait)
    table.insert(0, "sample", [f"S{i + 1}" for i in range(len(table))])
    return {"tsv": table.to_csv(sep="\t", index=False, float_format="%.3f", lineterminator="\n")}


def inbred_lines(rng: np.random.Generator) -> Files:
    """Ten crosses of 40 lines, of which every fifth is not yet in a trial. The yield is polygenic,
    but for the markers m2_060 and m5_030."""
    n, chromosomes, each = 400, 6, 120
    founders = rng.random((12, chromosomes * each)) < rng.uniform(0.3, 0.7, chromosomes * each)
    chrom, slot = np.divmod(np.arange(chromosomes * each), each)
    crossovers = rng.random((n, len(slot))) < np.where(slot, 0.02, 0.5)
    parents = np.arange(n)[:, None] // 40 + 2 * (np.cumsum(crossovers, axis=1) % 2)
    alleles = np.take_along_axis(founders, parents, axis=0)
    effects = rng.normal(0, 0.05, len(slot))
    effects[[each + 59, 4 * each + 29]] = 1.2, -1.0
    yields = 9 + (alleles - 0.5) @ effects + rng.normal(0, 0.7, n)
    names = [f"L{i + 1:03}" for i in range(n)]
    calls = np.where(rng.random(alleles.shape) < 0.02, "NN", np.where(alleles, "GG", "AA"))
    markers = {"rs#": [f"m{c + 1}_{j + 1:03}" for c, j in zip(chrom, slot, strict=True)]}
    places = {"alleles": "A/G", "chrom": chrom + 1, "pos": 500_000 * (slot + 1)}
    hapmap = pd.DataFrame(markers | places | dict(zip(names, calls, strict=True)))
    trial = pd.DataFrame({"line": names, "yield": yields})[np.arange(n) % 5 > 0]
    return {
        "hmp.txt": hapmap.to_csv(sep="\t", index=False, lineterminator="\n"),
        "csv": trial.to_csv(index=False, float_format="%.2f", lineterminator="\n"),
    }
