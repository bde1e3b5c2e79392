"""The columns of a genotype file that each of a model's variants could be.

Every step works on *pairs*: a table with a row for a `variant` of the model and a `column` of the
file. docs/formats.md states the rules.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .annotations.chromosomes import common_names

IN_BLOCK = "reference block"
_UNKNOWN = {"0", "."}  # an allele that is not given, as of a monomorphic variant
_COMPLEMENT = str.maketrans("ACGT", "TGCA")
#: Swapped, so that the column counts the variant's other allele; and complemented.
_WAYS = np.array([(False, False), (False, True), (True, False), (True, True)])
#: A site's number holds its chromosome's above its position.
_POSITION_BITS = 42
_SITE_PARTS = {"chrom": lambda s: s >> _POSITION_BITS, "pos": lambda s: s % (1 << _POSITION_BITS)}


def _orientations(ours: tuple[str, str], theirs: tuple[str, str]) -> Iterator[bool]:
    """For each of `_WAYS`, whether `theirs` could be written so for `ours`."""
    other = [allele.translate(_COMPLEMENT) for allele in theirs]
    on_other_strand = (tuple(other), tuple(allele[::-1] for allele in other))
    for wanted in (ours, ours[::-1]):
        known = [(a, b) for a, b in zip(wanted, theirs, strict=True) if not _UNKNOWN & {a, b}]
        plain = wanted == theirs or (bool(known) and all(a == b for a, b in known))
        yield from (plain, not plain and wanted in on_other_strand)


def _numbered(model: pd.DataFrame, file: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame, Any]:
    """Both tables with a number for each ID (-1 for none), site and allele; and those alleles."""

    def joined(*names: str) -> np.ndarray:
        return np.concatenate(
            [own[name].to_numpy(object) for name in names for own in (model, file)]
        )

    spelling = common_names(model["chrom"].unique(), file["chrom"].unique())
    codes, names = pd.factorize(joined("chrom"))
    chrom = pd.factorize(np.array([spelling[name] for name in names], object))[0][codes]
    pos = np.concatenate([own["pos"].to_numpy(np.int64) for own in (model, file)]).clip(0)
    ids = pd.factorize(np.append(np.array(["."], object), joined("id")))[0][1:] - 1
    codes, written = pd.factorize(joined("allele1", "allele2"))
    upper, alleles = pd.factorize(np.array([allele.upper() for allele in written], object))
    first, second = upper[codes].reshape(2, -1)
    lengths = np.array(list(map(len, alleles)))
    both = pd.DataFrame({"id": ids, "first": first, "second": second}, dtype=np.int32)
    both["site"], both["indel"] = (chrom << _POSITION_BITS) + pos, lengths[first] != lengths[second]
    ours, theirs = both[: len(model)], both[len(model) :].reset_index(drop=True)
    return ours.assign(variant=ours.index), theirs.assign(column=theirs.index), alleles


class Finder:
    """`model` has the fields of a model file's variants, and `file` is `Genotypes.variants`.

    Attributes
    ----------
    readings : pairs, with how each was found (`by`), `swapped` and `complemented`. The column -1
        is the reading that the file has another variant there.
    listed : whether the file has anything at each variant's ID or position.
    """

    def __init__(self, model: pd.DataFrame, file: pd.DataFrame) -> None:
        self._model, (self._ours, theirs, self._alleles) = model, _numbered(model, file)
        self._theirs, self._repeated = theirs, model["repeated_id"].to_numpy(bool)
        ends = (
            file["end"].fillna(0).to_numpy(np.int64) if "end" in file else np.zeros(len(file), int)
        )
        last = theirs["site"] + ends - file["pos"]
        self._blocks = theirs[ends > 0].assign(last=last[ends > 0])
        self._sites = theirs[ends == 0] if ends.any() else theirs
        named = self._pairs(~self._repeated & (self._ours["id"] >= 0).to_numpy(), "id")
        # On another build, a variant at the same position is there by chance.
        moved = self._some(named) & ~self._some(named[self._same(named, "pos")])
        same_build = 2 * moved.sum() <= self._some(named).sum()
        self.moved = named[moved[named["variant"]] & ~named["variant"].duplicated(keep=False)]
        left, self.listed, found = np.ones(len(model), bool), np.zeros(len(model), bool), []
        for by, find in (
            ("id", lambda left: self._pairs(left, "site", "id")),
            ("id", lambda left: self._elsewhere(left & ~self._repeated)),
            ("position", lambda left: self._pairs(left & same_build, "site")),
            ("id", lambda left: self._elsewhere(left & self._repeated)),
        ):
            self.listed |= self._some(pairs := find(left))
            found.append(self._readings(pairs, by))
            left &= ~self._some(found[-1])
            if not left.any():
                break
        found.append(self._in_blocks(left & same_build))
        self.readings = pd.concat(found).sort_values("variant", kind="stable", ignore_index=True)

    def _of(self, pairs: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A field of each pair's variant, and of its column."""
        ours, theirs = self._ours[name].to_numpy(), self._theirs[name].to_numpy()
        return ours[pairs["variant"]], theirs[pairs["column"]]

    def _same(self, pairs: pd.DataFrame, name: str) -> np.ndarray:
        if name in _SITE_PARTS:
            return np.equal(*(_SITE_PARTS[name](own) for own in self._of(pairs, "site")))
        return np.equal(*self._of(pairs, name))

    def _some(self, pairs: pd.DataFrame) -> np.ndarray:
        """Whether each variant is in any of them."""
        return np.bincount(pairs["variant"], minlength=len(self._ours)) > 0

    def _preferring(self, pairs: pd.DataFrame, better: np.ndarray) -> pd.DataFrame:
        return pairs[better | ~self._some(pairs[better])[pairs["variant"]]]

    def _pairs(self, wanted: np.ndarray, *on: str) -> pd.DataFrame:
        """Of the variants `wanted`, with the columns that agree `on` some fields."""
        ours, key = self._ours.loc[wanted, ["variant", on[0]]], on[0]
        pairs = ours.merge(self._sites[["column", key]] if len(ours) else self._sites[:0], on=key)
        pairs = pairs[["variant", "column"]]
        return pairs[self._same(pairs, on[-1])]

    def _elsewhere(self, wanted: np.ndarray) -> pd.DataFrame:
        """The columns of its ID, if that and the alleles name one site in the file and model."""
        ours = self._ours[self._repeated]
        ours = ours.assign(
            low=ours[["first", "second"]].min(axis=1), sum=ours["first"] + ours["second"]
        )
        namesakes = ours.groupby(["id", "low", "sum"])["site"].transform("nunique") > 1
        wanted = wanted & (self._ours["id"] >= 0).to_numpy()
        wanted[ours.index[namesakes]] = False
        pairs = self._pairs(wanted, "id")
        pairs = self._preferring(pairs, self._ways(pairs).sum(axis=1) > 0)
        pairs = self._preferring(pairs, self._same(pairs, "chrom"))
        sites = pd.Series(self._of(pairs, "site")[1]).groupby(pairs["variant"].to_numpy())
        return pairs[(sites.transform("min") == sites.transform("max")).to_numpy()]

    def _ways(self, pairs: pd.DataFrame) -> np.ndarray:
        """(pairs, `_WAYS`). The alleles are compared once for each distinct four of them."""
        first, second = self._of(pairs, "first"), self._of(pairs, "second")
        fours = pd.DataFrame(np.column_stack([first[0], second[0], first[1], second[1]]))
        kinds = fours.groupby([0, 1, 2, 3], sort=False).ngroup()
        distinct = self._alleles[fours[~kinds.duplicated()].to_numpy()]
        ways = [list(_orientations((a, b), (c, d))) for a, b, c, d in distinct]
        return np.array(ways, bool).reshape(-1, len(_WAYS))[kinds]

    def _readings(self, pairs: pd.DataFrame, by: str) -> pd.DataFrame:
        exact = self._same(pairs, "first") & self._same(pairs, "second")
        likely = self._preferring(pairs, exact & ~self._of(pairs, "indel")[0])
        ways = self._ways(likely)
        ways[np.ix_(self._of(likely, "indel")[1] & (by == "position"), _WAYS[:, 1])] = False
        rows, way = np.nonzero(ways)
        found = likely.iloc[rows].assign(way=way)
        # The model's two alleles may both be alternatives in the file.
        rest = pairs[~self._some(found)[pairs["variant"]]]
        has_other = self._some(rest[self._of(rest, "second")[0] == self._of(rest, "first")[1]])
        alternatives = rest[self._same(rest, "first") & has_other[rest["variant"]]].assign(way=0)
        found = self._one_each(pd.concat([found, alternatives], ignore_index=True))
        found[["swapped", "complemented"]] = _WAYS[found.pop("way")]
        unnamed = (self._of(found, "id")[0] < 0).astype(int)
        found["by"] = np.array([by, "position"], object)[unnamed]
        return pd.concat([found, self._other_variants(found)])

    def _one_each(self, found: pd.DataFrame) -> pd.DataFrame:
        """Rows that agree in everything are taken in order."""
        keys = (found["variant"] * len(_WAYS) + found["way"]).to_numpy(int)
        tied = np.bincount(keys)[keys] > 1
        claimed, kept = Counter[tuple[object, ...]](), []
        for (variant, way), own in found[tied].sort_values("column").groupby(["variant", "way"]):
            key = (*self._ours.loc[variant, ["first", "second"]], way, *own["column"])
            place = max(self._model["occurrence"].iloc[variant], claimed[key])
            claimed[key] = place + 1
            kept.append(own.index[min(place, len(own) - 1)])
        return found[~tied | found.index.isin(kept)].copy()

    def _other_variants(self, found: pd.DataFrame) -> pd.DataFrame:
        """An insertion A>AT reads like the deletion AT>A swapped, unless its own ID tells."""
        only_swapped = ~self._some(found[~found["swapped"]])[found["variant"]]
        doubts = found[self._of(found, "indel")[0] & only_swapped].drop_duplicates("variant")
        own = self._model.iloc[doubts["variant"]]
        placed = [str(pos) in name for pos, name in zip(own["pos"], own["id"], strict=True)]
        unsure = np.array(placed, bool) | self._repeated[doubts["variant"]] | (doubts["by"] != "id")
        return doubts[unsure].assign(column=-1)

    def _in_blocks(self, wanted: np.ndarray) -> pd.DataFrame:
        """A block names only its first base, so elsewhere either allele may be the reference."""
        blocks, ours = self._blocks.sort_values("site"), self._ours[wanted]
        at = np.searchsorted(blocks["site"], ours["site"], side="right") - 1
        ours, blocks = ours[at >= 0], blocks.iloc[at[at >= 0]].set_index(ours.index[at >= 0])
        inside = ours["site"] <= blocks["last"]
        base, found = np.array([allele[:1] for allele in self._alleles]), []
        for swapped, reference in ((False, "second"), (True, "first")):
            fits = (ours["site"] > blocks["site"]) | (
                base[ours[reference]] == base[blocks["second"]]
            )
            pairs = ours[["variant"]].assign(column=blocks["column"])[inside & fits]
            found.append(pairs.assign(swapped=swapped, complemented=False, by=IN_BLOCK))
        return pd.concat(found)

    def taken_elsewhere(self) -> np.ndarray:
        """Whether each variant's ID has moved, while another has its position and alleles."""
        pairs = self._pairs(self._some(self.moved), "site")
        first, second = self._of(pairs, "first"), self._of(pairs, "second")
        alike = (first[0] == first[1]) & (second[0] == second[1])
        return self._some(pairs[alike | ((first[0] == second[1]) & (second[0] == first[1]))])
