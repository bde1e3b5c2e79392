"""The calls and dosages of one record of a VCF. Alleles are numbered from 0 for REF."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import Any

import numpy as np

from ..annotations.chromosomes import plain_name
from .conversion import Variant, expected_copies, import_reader
from .ploidy import ABOVE_ONE, Written
from .vcf_pieces import DOSAGE_FIELDS, Fixed, Piece

#: A gVCF's names for any other allele.
ANY_OTHER = ("<NON_REF>", "<*>", "<X>")


def records(name: str, piece: Piece, n: int) -> Iterator[Record]:
    """Those of a piece of the file `name`. The piece is then deleted."""
    cyvcf2, done = import_reader("cyvcf2"), 0
    try:
        with closing(cyvcf2.VCF(str(piece.path))) as reader:
            for done, own in enumerate(reader, 1):
                yield Record(name, piece.fixed[done - 1] if piece.fixed else Fixed.of(own), own, n)
        if done < len(piece.fixed or ()):
            raise EOFError("htslib stops there")
    except Exception as error:  # cyvcf2 raises plain Exception
        where = " at {}:{}".format(*piece.fixed[done]) if piece.fixed else ""
        raise ValueError(f"{name} is truncated or damaged{where}: {error}") from error
    piece.path.unlink()


class Record:
    def __init__(self, name: str, fixed: Fixed, record: Any, n: int) -> None:
        self._name, self.fixed, self._record, self._n = name, fixed, record, n
        self.where, self.alts, self._keys = f"{fixed.chrom}:{fixed.pos}", fixed.alts, record.FORMAT
        self.has_calls, self._values = "GT" in self._keys, dict[str, np.ndarray]()

    @property
    def is_on_x(self) -> bool:
        return plain_name(self.fixed.chrom) in ("X", "23")

    def variant(self, allele: int) -> Variant:
        fixed = self.fixed
        return fixed.chrom, fixed.id, fixed.pos, self.alts[allele - 1], fixed.ref

    def block_end(self, allele: int) -> int:
        """If this allele stands for any other, the last base that the record covers; else 0."""
        alt, (_, pos, *_, end) = self.alts[allele - 1], self.fixed
        if alt in ANY_OTHER:
            return max(pos, end * (len(self.alts) == 1))
        return end * (alt == ".")

    @property
    def unread(self) -> np.ndarray | bool:
        """The samples with a depth of 0, which a gVCF calls 0/0 all the same."""
        return "DP" in self._keys and self._record.format("DP").ravel().astype(str) == "0"

    @cached_property
    def _alleles(self) -> np.ndarray:
        """(3, n): -1 where missing, and -2 where a sample has no such haplotype."""
        alleles = np.full((3, self._n), -2, np.int16)
        if self.has_calls:
            given = self._record.genotype.array()[:, :-1].T[:3]
            alleles[: len(given)] = given
        if alleles.max() > len(self.alts):
            raise ValueError(
                f"{self._name}: a call at {self.where} names an allele that the site lacks."
            )
        return alleles

    @property
    def polyploid(self) -> np.ndarray:
        return self._alleles[2] != -2

    def calls(self, allele: int) -> np.ndarray:
        """Each sample's count, or -1."""
        first, second = self._alleles[0], self._alleles[1]
        second = np.where(second == -2, first, second)
        counts = (first == allele).astype(np.int8) + (second == allele)
        return np.where((first < 0) | (second < 0), -1, counts)

    def dosage_fields(self) -> Iterator[str]:
        """Those that give each allele's dosage, best first. Each is read only when asked for."""
        found = False
        for field in (field for field in DOSAGE_FIELDS if field in self._keys):
            values = self._numbers(field)
            if field == "DS":
                usable = values.shape[1] >= len(self.alts)
            elif field == "GP":  # a caller's are in Phred, and only describe the calls beside them
                usable = not (self.has_calls and (values > ABOVE_ONE).any())
            else:  # beside a missing DS, plink2 may leave another sample's
                usable = len(self.alts) == 1 and not (found or (values > ABOVE_ONE).any())
            if usable:
                found = True
                yield field

    def _numbers(self, field: str) -> np.ndarray:
        """With NaN where missing."""
        if field in self._values:
            return self._values[field]
        values, place = self._record.format(field), f"{self._name}: {field} at {self.where}"
        if values is None or values.dtype.kind not in "fi":
            raise ValueError(f"{place} is not numbers. The header must declare it with Type=Float.")
        with np.errstate(invalid="ignore"):  # htslib marks missing values with signalling NaNs
            values = np.where(values < -(2**30), np.nan, values.astype(np.float64))
        if (values < 1 - ABOVE_ONE).any():
            raise ValueError(f"{place} is negative.")
        return self._values.setdefault(field, np.maximum(values, 0))

    def written(self, allele: int) -> Written:
        first, second, _ = self._alleles
        single, paired = (first >= 0) & (second == -2), second != -2
        for field, haploid_width in (("HDS", 1), ("GP", len(self.alts) + 1)):
            if field in self._keys and not self.has_calls:
                width = np.sum(~np.isnan(self._numbers(field)), axis=1)
                single, paired = width == haploid_width, width > haploid_width
        return Written(*self.fixed[:2], self._numbers("DS")[:, allele - 1], single, paired)

    def from_haplotypes(self) -> np.ndarray:
        values, more = np.split(self._numbers("HDS"), [2], axis=1)
        first, last = np.minimum(values[:, [0, -1]].T, 1)
        total = first + np.where(np.isnan(last), first, last)
        return np.where(np.isnan(more).all(axis=1), total, np.nan)

    def from_gp(self, allele: int) -> tuple[np.ndarray, np.ndarray]:
        """The dosages, and which samples have a haploid's probabilities."""
        values, count = self._numbers("GP"), len(self.alts) + 1
        values = 10 ** (-values / 10) if (values > ABOVE_ONE).any() else values
        values, more = np.split(values, [count * (count + 1) // 2], axis=1)
        copies = np.where(
            np.isnan(more).all(axis=1), expected_copies(values, count, allele), np.nan
        )
        return copies, np.sum(~np.isnan(values), axis=1) == count
