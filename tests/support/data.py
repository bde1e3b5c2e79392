"""Small inputs that many tests share."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from gsplice_gpu.datasets import make_group_regression
from gsplice_gpu.designs.genotypes import Bed, Genotypes

BED_CODES = {2.0: "00", 1.0: "10", 0.0: "11"}


def easy(n=150, n_groups=30, size=3, informative=3, seed=0, noise=0.5):
    return make_group_regression(
        n, n_groups, size, informative, rho=0.5, noise=noise, random_state=seed
    )


def least_squares(X, y, weights=None):
    """The intercept, then the coefficients."""
    roots = np.ones(len(y)) if weights is None else np.sqrt(weights)
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), X]) * roots[:, None], y * roots)[0]


def logistic_regression(alpha, **options):
    """scikit-learn's, solved exactly. Its release 1.10 replaces C by alpha."""
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12, **options)
    return model.set_params(**{"alpha": alpha} if hasattr(model, "alpha") else {"C": 1 / alpha})


def random_calls(rng, n, p, missing=0.05):
    calls = rng.binomial(2, rng.uniform(0.05, 0.95, p), (n, p)).astype(float)
    calls[rng.random((n, p)) < missing] = np.nan
    return calls


def imputed(calls, weights=None):
    weights = np.ones(len(calls)) if weights is None else weights
    seen = ~np.isnan(calls)
    means = weights @ np.nan_to_num(calls) / np.maximum(weights @ seen, 1e-300)
    return np.where(seen, calls, means)


def bed_bytes(calls):
    """The rows of a .bed file, spelled out bit by bit as the format describes them."""
    rows = []
    for variant in calls.T:
        bits = "".join(BED_CODES.get(call, "01") for call in variant[::-1].tolist())
        rows.append(int(bits, 2).to_bytes((len(variant) + 3) // 4, "little"))
    return b"".join(rows)


def random_dosages(rng, n, p, missing=0.05):
    """Calls with imputation noise, in the steps that a byte holds."""
    jittered = random_calls(rng, n, p, missing) + 0.3 * rng.standard_normal((n, p))
    return np.round(127 * jittered.clip(0, 2)) / 127


def genotypes(calls):
    """Packed at two bits; or at a byte, if any value is not whole."""
    n, p = calls.shape
    if np.nansum(calls % 1):
        steps = np.pad(np.nan_to_num(np.round(127 * calls), nan=255).T, ((0, 0), (0, -n % 4)))
        rows = steps.astype(np.uint8, order="C").view("<i4")
    else:
        rows = np.frombuffer(bed_bytes(calls), np.uint8).reshape(p, -1)
    variants = pd.DataFrame({"id": [f"rs{j}" for j in range(p)], "allele1": "A"})
    return Genotypes([Bed(rows, n, p)], pd.DataFrame(index=range(n)), variants)


def write_plink(prefix, calls, phenotype=None, bim=None, ids=None):
    """A fileset with variants rs0, rs1 … a kilobase apart on chromosome 1, alleles A and G."""
    n, p = calls.shape
    ids = ids or [(f"F{i}", f"I{i}") for i in range(n)]
    phenotype = [-9] * n if phenotype is None else phenotype
    bim = bim or [("1", f"rs{j}", 1000 * (j + 1), "A", "G") for j in range(p)]
    fam = (f"{f} {i} 0 0 1 {value}\n" for (f, i), value in zip(ids, phenotype, strict=True))
    files = {
        "bed": b"\x6c\x1b\x01" + bed_bytes(calls),
        "fam": "".join(fam).encode(),
        "bim": "".join(f"{c}\t{v}\t0\t{pos}\t{a}\t{b}\n" for c, v, pos, a, b in bim).encode(),
    }
    for suffix, content in files.items():
        prefix.with_name(f"{prefix.name}.{suffix}").write_bytes(content)
    return prefix
