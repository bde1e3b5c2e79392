"""Find a model's variants in another genotype file. docs/formats.md states the rules."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..designs.choice import allele_counts
from ..designs.genotypes import Genotypes
from .frequencies import FEWEST_CALLS, density, drift
from .readings import IN_BLOCK, Finder

_LEAST_CALLED = 0.5  # a variant with fewer calls loses most of its variance, as an absent one does
#: A reading is doubted below these odds, or if another fits the frequency so many times better.
_SURE_ODDS, _DISAGREEING = 4.0, 20.0
#: An indel with its alleles swapped may be another variant. Beside the swap, that has a tenth of
#: the prior weight, and any frequency.
_ANOTHER_VARIANT = 0.1 / np.pi
_FIELDS = ["id", "chrom", "pos", "allele1", "allele2"]


class Match(NamedTuple):
    """The columns that a model's variants were found in.

    Attributes
    ----------
    columns, swapped : for each variant, its column or -1, and whether it counts the other allele.
    table : a row for each, as in PREFIX.match.tsv.
    """

    columns: np.ndarray
    swapped: np.ndarray
    table: pd.DataFrame


def match(model: pd.DataFrame, X: Genotypes) -> Match:
    """`model` has the fields of a model file's variants. A mean may be NaN."""
    readings, status, notes = _found(model, X)
    trained, column = model["mean"].to_numpy(np.float64) / 2, readings["column"].to_numpy()
    listed = np.flatnonzero(np.bincount(column[column >= 0]))
    totals, called = np.zeros((2, X.shape[1]))
    if len(listed):
        totals[listed], called[listed] = allele_counts(X[:, listed])
    frequency = np.abs(readings["swapped"] - (totals / np.maximum(2 * called, 1))[column])
    readings = readings.assign(called=called[column], frequency=frequency)
    readings["trained"] = trained[readings["variant"]]
    kept, noted = _likeliest(readings)
    notes[noted.index] = noted
    found = readings = readings[kept & (column >= 0)].set_index("variant")
    columns, swapped = np.full(len(model), -1), np.zeros(len(model), bool)
    columns[found.index], swapped[found.index] = found["column"], found["swapped"]
    rate = found["called"] / max(len(X), 1)
    status[found.index] = 2 + (rate >= _LEAST_CALLED)
    statuses = np.array(["absent", "other alleles", "hardly called", "matched"], object)
    theirs = X.variants[_FIELDS].iloc[found["column"]].set_index(found.index)
    known = found[["by", "swapped", "complemented"]].rename(columns={"by": "matched_by"})
    known = known.join(theirs.astype({"pos": "Int64"}).add_prefix("file_"))
    known = known.assign(call_rate=rate, frequency=found["frequency"].where(rate > 0))
    table = model[_FIELDS].assign(status=statuses[status])
    table = table.rename(columns={"allele1": "effect_allele", "allele2": "other_allele"})
    return Match(columns, swapped, table.join(known).assign(training_frequency=trained, note=notes))


def _found(model: pd.DataFrame, X: Genotypes) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The readings; and for each variant, 1 if the file lists it at all, and a note."""
    finder = Finder(model, X.variants)
    notes = np.array(["", "ID and position disagree"], object)[1 * finder.taken_elsewhere()]
    return finder.readings, finder.listed.astype(np.int8), notes


def _likeliest(readings: pd.DataFrame) -> tuple[np.ndarray, pd.Series]:
    """Which to keep, by their frequencies and by how the clear variants are written; and notes on
    the variants that are in doubt."""
    several = np.bincount(readings["variant"])[readings["variant"]] > 1
    clear = readings.loc[~several, ["swapped", "complemented", "called", "trained", "frequency"]]
    rivals = readings[several]
    # With no clear variant each rate is 5%, and it falls to 0.2% if none of ten shows it.
    rates = (clear[["swapped", "complemented"]].sum().to_numpy() + 0.02) / (len(clear) + 0.4)
    pairs = clear.loc[clear["called"] >= FEWEST_CALLS, ["trained", "frequency"]].dropna().to_numpy()
    spread = drift(pairs, max(readings["called"].to_numpy().max(initial=1), 1))

    def within(values: pd.Series | np.ndarray, how: str) -> np.ndarray:
        return (
            pd.Series(np.asarray(values))
            .groupby(rivals["variant"].to_numpy())
            .transform(how)
            .to_numpy()
        )

    swapped, complemented = rivals[["swapped", "complemented"]].to_numpy(bool).T
    either_strand, is_column = within(complemented, "max"), rivals["column"].to_numpy() >= 0
    # Tools that align A/T and C/G to a reference swap them alone.
    swaps = np.where(either_strand, np.clip(rates[0], 0.25, 0.75), rates[0])
    priors = np.abs(1 - swapped - swaps) * np.abs(1 - complemented - rates[1])
    judged = within(np.where(is_column, rivals["called"], np.inf), "min") >= FEWEST_CALLS
    trained, frequency = rivals[["trained", "frequency"]].to_numpy().T
    judged = judged & ~np.isnan(trained)
    fits = np.where(judged, density(trained, frequency, spread), 1.0)
    homozygotes = np.where(swapped, trained, 1 - trained) ** 2 + 1e-3
    fits = np.where((rivals["by"] == IN_BLOCK).to_numpy(bool), homozygotes, fits)
    fits = np.where(is_column, fits, _ANOTHER_VARIANT)
    order = np.lexsort((-priors * fits, rivals["variant"]))
    firsts = np.flatnonzero(np.diff(rivals["variant"].to_numpy()[order], prepend=-1))
    best, second = order[firsts], order[firsts + 1]
    unsure = (priors * fits)[best] < _SURE_ODDS * (priors * fits)[second]
    unsure |= (~judged & ~within(is_column, "min"))[best]
    unsure |= (within(fits, "max") > _DISAGREEING * fits)[best]
    turned = (either_strand & (complemented != (rates[1] > 0.5)))[best]
    notes = ["frequency of another variant", "in doubt", "strand by frequency"]
    note = np.select([~is_column[best], unsure, turned], notes, "").astype(object)
    several[np.flatnonzero(several)[best]] = False
    return ~several, pd.Series(note, rivals["variant"].iloc[best])[note != ""]
