"""Statistics take the panel's order and alleles."""

import logging

import numpy as np
import pandas as pd
import pytest

from gsplice_gpu.io.sumstats.aligning import aligned
from gsplice_gpu.io.sumstats.tidying import from_frame
from tests.support.summaries import panel, scan, trait

ALLELES = ["effect_allele", "other_allele"]


@pytest.fixture
def table():
    return scan(trait(0))


def z_of(table, X=None):
    return aligned(from_frame(table), panel() if X is None else X).z


@pytest.mark.parametrize(
    "lacking",
    [[], ["rsid"], ["chromosome", "base_pair_location"], ["effect_allele_frequency"]],
    ids=str,
)
def test_swaps_strands_and_order_change_nothing(lacking, table, rng):
    other, (swapped, turned) = table.copy(), rng.random((2, len(table))) < 0.4
    other.loc[swapped, ALLELES] = table.loc[swapped, ALLELES[::-1]].to_numpy()
    other.loc[swapped, "beta"] *= -1
    other.loc[swapped, "effect_allele_frequency"] = 1 - table["effect_allele_frequency"]
    other.loc[turned, ALLELES] = other[ALLELES].replace(dict(zip("ACGT", "TGCA", strict=True)))
    found = z_of(other.drop(columns=lacking).sample(frac=1, random_state=0))
    np.testing.assert_allclose(found, table["beta"] / table["standard_error"])


def test_the_effect_allele_alone_will_do(table):
    swapped = table.assign(effect_allele=table["other_allele"], beta=-table["beta"])
    lacking = ["other_allele", "effect_allele_frequency"]
    np.testing.assert_allclose(z_of(swapped.drop(columns=lacking)), z_of(table))


def test_the_log_counts_what_is_left_out(table, caplog):
    table.loc[0, "rsid"], table.loc[0, "base_pair_location"] = "rs9999", 1
    table.loc[1, "other_allele"] = "TTT"
    table.loc[2, "effect_allele_frequency"] = 0.99
    table = pd.concat([table, table[3:4], table[4:5].assign(beta=1.0)])
    with caplog.at_level(logging.INFO):
        assert np.flatnonzero(np.isnan(z_of(table))).tolist() == [0, 1, 2, 4]
    for why in ("not in the panel", "has other alleles", "frequency differs", "an earlier row"):
        assert any(
            line.startswith("1 variant is left out") and why in line for line in caplog.messages
        )
    assert "2 variants are left out: listed with different results" in caplog.text


def test_an_a_t_variant_with_no_frequency_is_kept_only_if_no_other_is_turned(table):
    (X := panel()).variants.loc[0, ["allele1", "allele2"]] = table.loc[0, ALLELES] = ["A", "T"]
    table = table.drop(columns="effect_allele_frequency")
    assert z_of(table, X)[0] == pytest.approx(table["beta"][0] / table["standard_error"][0])
    table.loc[1::2, ALLELES] = table[ALLELES].replace(dict(zip("ACGT", "TGCA", strict=True)))
    assert np.flatnonzero(np.isnan(z_of(table, X))).tolist() == [0]


def test_another_build_is_matched_by_id_or_refused(table):
    moved = table.assign(base_pair_location=table["base_pair_location"] + 123)
    np.testing.assert_array_equal(z_of(moved), z_of(table))
    with pytest.raises(ValueError, match=r"Only 0 of the 600 variants.*genome build"):
        z_of(moved.drop(columns="rsid"))


def test_the_other_alleles_frequencies_are_refused(table):
    with pytest.raises(ValueError, match="of the frequencies differ"):
        z_of(table.assign(effect_allele_frequency=1 - table["effect_allele_frequency"]))
