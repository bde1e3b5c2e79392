"""VCF and BCF files."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...designs.genotypes import Genotypes
from ..annotations.chromosomes import plain_name
from ..tables.text import require_file
from .conversion import (
    Conversion,
    Folder,
    Share,
    Site,
    Split,
    expected_copies,
    import_reader,
    read_files,
)
from .plink import PEDIGREE, Paths
from .ploidy import ABOVE_ONE, Ploidy, Written
from .vcf_text import is_text, pieces

log = logging.getLogger(__name__)

_DOSAGE_FIELDS = ("HDS", "GP", "DS")  # a later one is preferred
_DECLARED = re.compile(rf"^##FORMAT=<ID=({'|'.join(_DOSAGE_FIELDS)}),", re.MULTILINE)
_ENOUGH_CALLS = 100


def read_vcf(
    path: Paths, *, verbose: bool = False, dosages: bool | None = None, cache: Folder | None = None
) -> Genotypes:
    """Read a VCF or BCF file, counting ALT. Needs the `formats` extra.

    A haploid call counts as homozygous, and a half-missing call as missing.

    Parameters
    ----------
    dosages
        Read DS, GP or HDS, to the nearest 1/127. A sample with none takes its GT. By default, if
        the header declares one of those fields.
    cache
        A folder in which the converted genotypes are kept for later calls.

    Examples
    --------
    After ``plink2 --bfile gsplice-demo/demo --export vcf --out study``:

    >>> io.read_vcf("study.vcf").shape
    (1000, 2000)
    """
    return read_files(path, "", _read, _has_dosages, Conversion(dosages, cache, verbose))


def _read(how: Conversion, name: str) -> Genotypes:
    file = _File(name, bool(how.dosages))
    samples = pd.DataFrame({"iid": file.samples}).reindex(columns=PEDIGREE, fill_value="")
    return how.run([Path(name)], file.sites, samples)


def _has_dosages(name: str) -> bool:
    return _File(name, False).declares_dosages


class _File:
    def __init__(self, name: str, dosages: bool) -> None:
        self._name, self._dosages = name, dosages
        with closing(self._open()) as reader:
            self.samples = reader.samples
            self.declares_dosages = bool(_DECLARED.search(reader.raw_header))

    def _open(self, piece: str | None = None) -> Any:
        require_file(Path(self._name))  # htslib would also open a URL
        cyvcf2 = import_reader("cyvcf2")
        try:
            return cyvcf2.VCF(piece or self._name)
        except Exception as error:  # cyvcf2 raises plain Exception
            raise ValueError(f"{self._name} is not a readable VCF or BCF file: {error}") from error

    def _records(self, piece: str | None = None) -> Iterator[_Record]:
        """Those of the file, or of a `piece` of it."""
        where = "a line that --threads 1 would name" if piece else "the header"
        with closing(self._open(piece)) as reader:
            while True:
                try:
                    record = _Record(self._name, next(reader), len(self.samples))
                except StopIteration:
                    return
                except Exception as error:  # cyvcf2 raises plain Exception
                    raise ValueError(
                        f"{self._name} is truncated or damaged after {where}: {error}"
                    ) from error
                where = record.where
                yield record

    @cached_property
    def _ploidy(self) -> Ploidy:
        plain = (r for r in self._records() if len(r.alts) == 1 and "DS" in r.dosage_fields)
        sites = (record.written(1) for record in plain)
        return Ploidy(self._name, (site for site in sites if site.may_be_haploid))

    def _share_of(self, share: Share) -> Iterator[tuple[int, _Record]]:
        """htslib parses every line of text that it passes, so it is given only a share's lines."""
        if share.readers > 1 and is_text(self._name):
            length = share.length * len(self.samples) * len("0/0 ")
            for run, piece in pieces(self._name, length, share.has):
                yield from ((run, record) for record in self._records(piece))
        else:
            yield from share.of(self._records())

    def sites(self, share: Share) -> Iterator[tuple[int, Site | Split]]:
        for run, record in self._share_of(share):
            if len(record.alts) == 1:
                yield run, self._site(record, 1)
                continue
            sites = []
            with suppress(ValueError):  # only scoring would use them
                sites = [self._site(record, k) for k in range(1, len(record.alts) + 1)]
            yield run, Split(sites)

    def _site(self, record: _Record, allele: int) -> Site:
        fields = record.dosage_fields
        if not record.has_calls and not (self._dosages and fields):
            remedy = " To read its dosages, give --dosages." * bool(fields)
            raise ValueError(f"{self._name} has no GT field at {record.where}.{remedy}")
        counts = record.calls(allele)
        for field in ([own for own in fields if own != "HDS"] or fields) * self._dosages:
            expected = self._expected(record, field, allele)
            counts = np.where(np.isnan(expected), counts, expected)
        return Site(record.variant(allele), counts)

    def _expected(self, record: _Record, field: str, allele: int) -> np.ndarray:
        """From 0 to 2, and NaN where the field is missing."""
        if field == "HDS":
            return record.from_haplotypes()
        if field == "GP":
            expected, haploid = record.from_gp(allele)
            doubt = len(record.alts) == 1 and record.is_on_x and haploid.any()
            turned = doubt and self._haploid_gp_is_reversed
            return np.where(haploid, 2 - expected, expected) if turned else expected
        site = record.written(allele)
        # On an autosome "." may be a haploid call too, if the organism has such.
        unclear = site.may_be_haploid or (record.has_calls and not site.paired.all())
        return self._ploidy.doubled(site) if unclear else site.dosages

    @cached_property
    def _haploid_gp_is_reversed(self) -> bool:
        """Some releases of plink2 write it so for X in BCF. The calls show it."""
        against = np.zeros(0, bool)
        for record in (record for record in self._records() if record.is_on_x):
            if record.has_calls and len(record.alts) == 1 and "GP" in record.dosage_fields:
                (expected, haploid), calls = record.from_gp(1), record.calls(1)
                called = haploid & np.isin(calls, (0, 2))
                against = np.append(against, np.abs(expected - calls)[called] > 1)
                if len(against) > _ENOUGH_CALLS:
                    break
        if found := against.sum() > 0.9 * len(against):
            log.warning(
                "%s: on X the GP of haploid samples contradicts their calls, so it is read with "
                "ALT first.",
                self._name,
            )
        return bool(found)


class _Record:
    """One line. Alleles are numbered from 0 for REF."""

    def __init__(self, name: str, record: Any, n: int) -> None:
        self._name, self._record, self._n = name, record, n
        self.where, self.alts = f"{record.CHROM}:{record.POS}", record.ALT or ["."]
        self.has_calls, usable = "GT" in record.FORMAT, _DOSAGE_FIELDS[len(self.alts) > 1 :]
        self.dosage_fields = [field for field in usable if field in record.FORMAT]

    @property
    def is_on_x(self) -> bool:
        return plain_name(self._record.CHROM) in ("X", "23")

    def variant(self, allele: int) -> tuple[str, str, int, str, str]:
        record = self._record
        return record.CHROM, record.ID or ".", record.POS, self.alts[allele - 1], record.REF

    @cached_property
    def _alleles(self) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's two alleles: -1 where missing, and -2 where it has no such haplotype."""
        if not self.has_calls:
            return np.full(self._n, -2), np.full(self._n, -2)
        alleles = self._record.genotype.array()[:, :-1]
        if alleles.shape[1] > 2:
            raise ValueError(
                f"{self._name} has polyploid calls at {self.where}; at most diploid can be read."
            )
        if alleles.max() > len(self.alts):
            raise ValueError(
                f"{self._name}: a call at {self.where} names an allele that the site lacks."
            )
        return alleles[:, 0], alleles[:, 1] if alleles.shape[1] == 2 else np.full(self._n, -2)

    def calls(self, allele: int) -> np.ndarray:
        """Each sample's count, or -1."""
        first, second = self._alleles
        second = np.where(second == -2, first, second)
        counts = (first == allele).astype(np.int8) + (second == allele)
        return np.where((first < 0) | (second < 0), -1, counts)

    def _numbers(self, field: str) -> np.ndarray:
        """With NaN where missing."""
        values, place = self._record.format(field), f"{self._name}: {field} at {self.where}"
        if values is None or values.dtype.kind not in "fi":
            raise ValueError(f"{place} is not numbers. The header must declare it with Type=Float.")
        with np.errstate(invalid="ignore"):  # htslib marks missing values with signalling NaNs
            values = np.where(values < -(2**30), np.nan, values.astype(np.float64))
        if (values < 1 - ABOVE_ONE).any():
            raise ValueError(f"{place} is negative.")
        if field != "DS" and (values > ABOVE_ONE).any():
            raise ValueError(f"{place} must hold probabilities, not Phred-scaled values.")
        return np.maximum(values, 0)

    def written(self, allele: int) -> Written:
        first, second = self._alleles
        single, paired = (first >= 0) & (second == -2), second != -2
        haploid_widths = {"HDS": 1, "GP": len(self.alts) + 1}
        for field in self.dosage_fields[:-1] * (not self.has_calls):
            width = np.sum(~np.isnan(self._numbers(field)), axis=1)
            single, paired = width == haploid_widths[field], width > haploid_widths[field]
        if (dosages := self._numbers("DS")).shape[1] < allele:
            raise ValueError(f"{self._name}: DS at {self.where} lacks a value for each ALT.")
        return Written(self._record.CHROM, self._record.POS, dosages[:, allele - 1], single, paired)

    def from_haplotypes(self) -> np.ndarray:
        if (values := self._numbers("HDS")).shape[1] > 2:
            raise ValueError(f"{self._name}: HDS at {self.where} has more than two haplotypes.")
        first, last = np.minimum(values[:, [0, -1]].T, 1)
        return first + np.where(np.isnan(last), first, last)

    def from_gp(self, allele: int) -> tuple[np.ndarray, np.ndarray]:
        """The dosages, and which samples have a haploid's probabilities."""
        values, count = self._numbers("GP"), len(self.alts) + 1
        if values.shape[1] > count * (count + 1) // 2:
            raise ValueError(
                f"{self._name}: GP at {self.where} must hold up to three probabilities."
            )
        return expected_copies(values, count, allele), np.sum(~np.isnan(values), axis=1) == count
