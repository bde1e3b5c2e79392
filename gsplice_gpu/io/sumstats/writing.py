"""Every variant's test, in the columns of GWAS-SSF."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...designs.choice import allele_counts
from ...designs.genotypes import Genotypes
from ...inference.leads import LeadTests
from ..annotations.chromosomes import plain_name
from ..output import as_p_values

_CODES, _AUTOSOMES = {"X": "23", "Y": "24", "MT": "25"}, 22


def gwas_table(X: Genotypes, tests: LeadTests) -> pd.DataFrame:
    """With minus_log10_p last. X, Y and MT keep their letters where autosomes have their codes."""
    variants, (totals, called) = X.variants.reset_index(drop=True), allele_counts(X)
    names = {name: plain_name(name) for name in variants["chrom"].unique()}
    if all(int(own) <= _AUTOSOMES for own in names.values() if own.isdecimal()):
        names = {name: _CODES.get(own, own) for name, own in names.items()}
    return pd.DataFrame(
        {
            "chromosome": variants["chrom"].map(names),
            "base_pair_location": variants["pos"],
            "effect_allele": variants["allele1"],
            "other_allele": variants["allele2"],
            "beta": tests.effects,
            "standard_error": tests.errors,
            "effect_allele_frequency": totals / np.where(called > 0, 2 * called, np.nan),
            "p_value": np.exp(tests.log_p),
            "rsid": variants["id"],
            "n": called.astype(int),
            "minus_log10_p": -tests.log_p / np.log(10) + 0.0,
        }
    )


def as_written(table: pd.DataFrame, cases: float | None) -> pd.DataFrame:
    """The tested rows of a `gwas_table`, to six digits. `cases` is their share, if there are
    controls."""
    table = table.dropna(subset=["beta", "standard_error"])
    rounded = {
        name: [float(f"{value:.6g}") for value in table[name].tolist()]
        for name in ("beta", "standard_error", "effect_allele_frequency")
    }
    p_values = as_p_values(-np.log(10) * table["minus_log10_p"].to_numpy())
    table = table.assign(**rounded, p_value=p_values, rsid=table["rsid"].replace(".", "#NA"))
    if cases is not None:
        counts = (table["n"] * cases).round().astype(int)
        table = table.assign(n_cases=counts, n_controls=table["n"] - counts)
    return table.drop(columns="minus_log10_p")
