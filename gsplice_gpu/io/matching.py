"""Find a model's variants in another genotype file. docs/formats.md states the rules."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..designs.choice import allele_counts
from ..designs.genotypes import Genotypes, with_split_sites
from .annotations.chromosomes import common_names
from .frequencies import FEWEST_CALLS, density, drift

_UNKNOWN = ("0", ".")  # the allele that a monomorphic variant lacks
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_LEAST_CALLED = 0.5  # a variant with fewer calls loses most of its variance, as an absent one does
#: A reading is doubted below these odds, or if another fits the frequency so many times better.
_SURE_ODDS, _DISAGREEING = 4.0, 20.0
#: An indel with its alleles swapped may be another variant. Beside the swap, that has a tenth of
#: the prior weight, and any frequency.
_ANOTHER_VARIANT = 0.1 / np.pi


class Reading(NamedTuple):
    """A column that could be a variant. If `swapped`, it counts the variant's other allele."""

    column: int
    by: str
    swapped: bool
    complemented: bool


class Match(NamedTuple):
    """The columns of `X` that a model's variants were found in.

    Attributes
    ----------
    columns, swapped : for each variant, its column or -1, and whether it counts the other allele.
    table : a row for each, as in PREFIX.match.tsv.
    """

    X: Genotypes
    columns: np.ndarray
    swapped: np.ndarray
    table: pd.DataFrame


def match(model: pd.DataFrame, genotypes: Genotypes) -> Match:
    """`model` has the fields of a model file's variants."""
    X = with_split_sites(genotypes)
    finder = _Finder(model, X.variants, genotypes.shape[1])
    options = list(map(finder.readings, finder.wanted))
    listed = np.unique([reading.column for own in options for reading in own]).astype(int)
    totals, called = np.zeros((2, X.shape[1]))
    totals[listed], called[listed] = allele_counts(X[:, listed])
    trained = model["mean"].to_numpy(np.float64) / 2
    judge = _Judge(options, trained, totals / np.maximum(2 * called, 1), called)
    verdicts = list(map(judge.choose, options, trained))
    none = Reading(-1, "", False, False)
    found = pd.DataFrame([reading or none for reading, _ in verdicts], columns=Reading._fields)
    columns, swapped = found["column"].to_numpy(int), found["swapped"].to_numpy(bool)
    present, rate = columns >= 0, called[columns] / max(len(X), 1)
    why_not = ["other alleles" if finder.is_listed(own) else "absent" for own in finder.wanted]
    status = np.where(present, np.where(rate < _LEAST_CALLED, "hardly called", "matched"), why_not)
    notes = [
        note or finder.note(own) for own, (_, note) in zip(finder.wanted, verdicts, strict=True)
    ]
    frequency = np.abs(swapped - judge.frequencies[columns])
    theirs = X.variants.iloc[columns][["id", "chrom", "pos", "allele1", "allele2"]]
    known = found[["by", "swapped", "complemented"]].rename(columns={"by": "matched_by"})
    known = known.join(theirs.reset_index(drop=True).astype(object).add_prefix("file_"))
    known = known.assign(call_rate=rate, frequency=np.where(rate > 0, frequency, np.nan))
    table = model[["id", "chrom", "pos", "allele1", "allele2"]].assign(status=status)
    table = table.rename(columns={"allele1": "effect_allele", "allele2": "other_allele"})
    table = table.join(known[present]).assign(training_frequency=trained, note=notes)
    return Match(X, columns, swapped, table)


def _orientations(ours: tuple[str, str], theirs: tuple[str, str]) -> Iterator[tuple[bool, bool]]:
    """Each way, as (swapped, complemented), in which `theirs` could be written for `ours`."""
    other = [allele.translate(_COMPLEMENT) for allele in theirs]
    on_other_strand = (tuple(other), tuple(allele[::-1] for allele in other))
    for swapped, wanted in ((False, ours), (True, ours[::-1])):
        known = [(a, b) for a, b in zip(wanted, theirs, strict=True) if b not in _UNKNOWN]
        if wanted == theirs or (known and all(a == b for a, b in known)):
            yield swapped, False
        elif wanted in on_other_strand:
            yield swapped, True


def _alleles(row: Any) -> tuple[str, str]:
    return row.allele1.upper(), row.allele2.upper()


def _is_indel(row: Any) -> bool:
    return len(row.allele1) != len(row.allele2)


class _Finder:
    """Lists the readings that IDs, positions and alleles allow. Split sites begin at `plain`."""

    def __init__(self, model: pd.DataFrame, variants: pd.DataFrame, plain: int) -> None:
        named = variants["id"].isin(set(model["id"]) - {"."})
        near, self._plain = variants[named | variants["pos"].isin(model["pos"])], plain
        spelling = common_names(model["chrom"], near["chrom"])
        self.wanted = list(model.assign(chrom=model["chrom"].map(spelling)).itertuples())
        self._by_id, self._by_site = defaultdict[str, list[Any]](list), defaultdict(list)
        for row in near.assign(chrom=near["chrom"].map(spelling)).itertuples():
            self._by_id[row.id].append(row)
            self._by_site[row.chrom, row.pos].append(row)
        self._by_id.pop(".", None)
        self._namesakes = Counter(own[1:] for own in {self._key(row) for row in self.wanted})
        self._claimed = Counter[tuple[object, ...]]()
        # On another build, a variant at the same position is there by chance.
        moved = [
            not any(row.pos == own.pos for row in rows)
            for own in self.wanted
            if not own.repeated_id and (rows := self._by_id.get(own.id))
        ]
        self._same_build = 2 * sum(moved) <= len(moved)

    @staticmethod
    def _key(row: Any) -> tuple[Any, ...]:
        return (row.chrom, row.pos), row.id, frozenset(_alleles(row))

    def _here(self, wanted: Any) -> list[Any]:
        return self._by_site.get((wanted.chrom, wanted.pos), [])

    def _elsewhere(self, wanted: Any) -> list[Any]:
        """The rows of its ID, if that and the alleles point to one site in the file and model."""
        rows = self._by_id.get(wanted.id, [])
        if self._namesakes[self._key(wanted)[1:]] > 1:
            return []
        rows = [row for row in rows if any(_orientations(_alleles(wanted), _alleles(row)))] or rows
        rows = [row for row in rows if row.chrom == wanted.chrom] or rows
        return rows if len({(row.chrom, row.pos) for row in rows}) == 1 else []

    def _tiers(self, wanted: Any) -> Iterator[tuple[str, list[Any]]]:
        here = self._here(wanted)
        yield "position" if wanted.id == "." else "id", [r for r in here if r.id == wanted.id]
        if not wanted.repeated_id:
            yield "id", self._elsewhere(wanted)
        if self._same_build:
            yield "position", here
        if wanted.repeated_id:
            yield "id", self._elsewhere(wanted)

    def readings(self, wanted: Any) -> list[Reading]:
        """Call it for the variants in their order, by which identical rows are told apart."""
        for by, rows in self._tiers(wanted):
            alike = defaultdict[tuple[bool, bool], list[int]](list)
            exact = [row for row in rows if _alleles(row) == _alleles(wanted)]
            for row in rows if _is_indel(wanted) else exact or rows:
                for way in _orientations(_alleles(wanted), _alleles(row)):
                    if not (way[1] and _is_indel(row) and by == "position"):
                        alike[way].append(row.Index)
            split = {row.allele1.upper(): row.Index for row in rows if row.Index >= self._plain}
            if not alike and split.keys() >= set(_alleles(wanted)):  # two alternative alleles
                alike[False, False].append(split[_alleles(wanted)[0]])
            if alike:
                found = [
                    Reading(self._one(wanted, way, own), by, *way) for way, own in alike.items()
                ]
                return found + self._another(wanted, found)
        return []

    def _one(self, wanted: Any, way: tuple[bool, bool], columns: list[int]) -> int:
        if len(columns) == 1:
            return columns[0]
        place = max(wanted.occurrence, self._claimed[key := (*_alleles(wanted), way, *columns)])
        self._claimed[key] = place + 1
        return columns[min(place, len(columns) - 1)]

    @staticmethod
    def _another(wanted: Any, found: list[Reading]) -> list[Reading]:
        """An insertion A>AT reads like the deletion AT>A swapped, unless its own ID tells."""
        own_id = found[0].by == "id" and not wanted.repeated_id and str(wanted.pos) not in wanted.id
        doubt = _is_indel(wanted) and not own_id and all(reading.swapped for reading in found)
        return [found[0]._replace(column=-1)] * doubt

    def is_listed(self, wanted: Any) -> bool:
        return any(rows for _, rows in self._tiers(wanted))

    def note(self, wanted: Any) -> str:
        here, named = self._here(wanted), self._by_id.get(wanted.id, [])
        moved = len(named) == 1 and named[0].pos != wanted.pos
        taken = moved and any(set(_alleles(row)) == set(_alleles(wanted)) for row in here)
        return "ID and position disagree" if taken else ""


class _Judge:
    """Chooses among readings, by their frequencies and by how the clear variants are written."""

    def __init__(
        self,
        options: list[list[Reading]],
        trained: np.ndarray,
        frequencies: np.ndarray,
        called: np.ndarray,
    ) -> None:
        self.frequencies, self._called = frequencies, called
        clear = [at for at, own in enumerate(options) if len(own) == 1]
        readings = [options[at][0] for at in clear]
        # With no clear variant each rate is 5%, and it falls to 0.2% if none of ten shows it.
        shown = np.reshape([reading[2:] for reading in readings], (-1, 2)).sum(axis=0)
        self._rates = (shown + 0.02) / (len(clear) + 0.4)
        pairs = [
            (trained[at], self._frequency(reading))
            for at, reading in zip(clear, readings, strict=True)
            if called[reading.column] >= FEWEST_CALLS
        ]
        self._drift = drift(np.reshape(pairs, (-1, 2)), max(called.max(initial=1), 1))

    def _frequency(self, reading: Reading) -> float:
        return abs(reading.swapped - self.frequencies[reading.column])

    def choose(self, readings: list[Reading], trained: float) -> tuple[Reading | None, str]:
        """The likeliest reading, if it is of a column, and a note if that is in doubt."""
        if len(readings) < 2:
            return next(iter(readings), None), ""
        rates, ways = self._rates.copy(), np.array([own[2:] for own in readings])
        if ways[:, 1].any():  # tools that align A/T and C/G to a reference swap them alone
            rates[0] = np.clip(rates[0], 0.25, 0.75)
        priors = np.prod(np.abs(1 - ways - rates), axis=1)
        fits = np.array([1.0 if own.column >= 0 else _ANOTHER_VARIANT for own in readings])
        known = [(at, own) for at, own in enumerate(readings) if own.column >= 0]
        if judged := min(self._called[own.column] for _, own in known) >= FEWEST_CALLS:
            for at, own in known:
                fits[at] = density(trained, self._frequency(own), self._drift)
        best, second = np.argsort(-priors * fits, kind="stable")[:2]
        if readings[best].column < 0:
            return None, "frequency of another variant"
        odds = priors[best] * fits[best] / (priors[second] * fits[second])
        unsure = odds < _SURE_ODDS or (not judged and len(known) < len(readings))
        if unsure or fits.max() > _DISAGREEING * fits[best]:
            return readings[best], "in doubt"
        turned = ways[:, 1].any() and ways[best, 1] != (rates[1] > 0.5)
        return readings[best], "strand by frequency" * bool(turned)
