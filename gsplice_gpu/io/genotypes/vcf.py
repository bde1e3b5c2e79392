"""VCF and BCF files."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from ...designs.genotypes import Genotypes
from .conversion import Conversion, Folder, Run, Site, fails_filter, import_reader, read_files
from .plink import PEDIGREE, Paths
from .ploidy import Ploidy
from .vcf_pieces import DOSAGE_FIELDS, Piece, VcfFile
from .vcf_record import Record, records

log = logging.getLogger(__name__)

_ENOUGH_CALLS, _PIECE_BYTES = 100, 1 << 20


def read_vcf(
    path: Paths,
    *,
    verbose: bool = False,
    dosages: bool | None = None,
    cache: Folder | None = None,
    keep_failed: bool = False,
) -> Genotypes:
    """Read a VCF or BCF file, with a column for each ALT allele. Needs the `formats` extra.

    A haploid call counts as homozygous, and a half-missing call as missing.

    Parameters
    ----------
    dosages
        Read DS, GP or HDS, to the nearest 1/127. A sample with none takes its GT. By default, if
        the header declares one of those fields.
    cache
        A folder in which the converted genotypes are kept for later calls.
    keep_failed
        Keep the sites that fail FILTER.

    Examples
    --------
    After ``plink2 --bfile gsplice-demo/demo --export vcf --out study``:

    >>> io.read_vcf("study.vcf").shape
    (1000, 2000)
    """
    import_reader("cyvcf2")
    how = Conversion(dosages, cache, verbose, keep_failed)
    return read_files(path, "", _read, _has_dosages, how)


def _records(file: VcfFile) -> Iterator[Record]:
    with tempfile.TemporaryDirectory() as folder:
        for piece in file.pieces(_PIECE_BYTES, Path(folder), DOSAGE_FIELDS):
            yield from records(str(file.path), piece, len(file.samples))


def _has_dosages(name: str) -> bool:
    """A GP in Phred is none."""
    if (file := VcfFile(Path(name))).declared != ["GP"] or not file.samples:
        return bool(file.declared)
    return any(any(own.dosage_fields()) for own, _ in zip(_records(file), range(100), strict=False))


def _read(how: Conversion, name: str) -> Genotypes:
    file = VcfFile(Path(name))
    samples = pd.DataFrame({"iid": file.samples}).reindex(columns=PEDIGREE, fill_value="")
    reader = _Reader(name, len(samples), bool(how.dosages))
    try:
        return how.run([file.path], partial(reader.runs, file), samples)
    except _PloidyUnknownError:
        plain = (
            r for r in _records(file) if len(r.alts) == 1 and next(r.dosage_fields(), 0) == "DS"
        )
        sites = (site for site in (r.written(1) for r in plain) if site.may_be_haploid)
        turned = "GP" in file.declared and _haploid_gp_is_reversed(file)
        reader = replace(reader, ploidy=Ploidy(name, sites), haploid_gp_is_reversed=turned)
        return how.run([file.path], partial(reader.runs, file), samples)


def _haploid_gp_is_reversed(file: VcfFile) -> bool:
    """Some releases of plink2 write it so for X in BCF. The calls show it."""
    against = np.zeros(0, bool)
    for record in (record for record in _records(file) if record.is_on_x):
        if record.has_calls and len(record.alts) == 1 and "GP" in record.dosage_fields():
            (expected, haploid), calls = record.from_gp(1), record.calls(1)
            called = haploid & np.isin(calls, (0, 2))
            against = np.append(against, np.abs(expected - calls)[called] > 1)
            if len(against) > _ENOUGH_CALLS:
                break
    if found := against.sum() > 0.9 * len(against):
        log.warning(
            "%s: on X the GP of haploid samples contradicts their calls, so it is read with ALT "
            "first.",
            file.path,
        )
    return bool(found)


class _PloidyUnknownError(Exception):
    """A dosage may be a haploid's, and only the whole file can tell how it is written."""


@dataclass(frozen=True)
class _Reader:
    name: str
    n: int
    dosages: bool
    ploidy: Ploidy | None = None
    haploid_gp_is_reversed: bool = False

    def runs(self, file: VcfFile, length: int, folder: Path) -> Iterator[Run]:
        for piece in file.pieces(2 * length * self.n, folder, DOSAGE_FIELDS * self.dosages):
            yield partial(self._sites, piece)

    def _sites(self, piece: Piece) -> Iterator[Site]:
        for record in records(self.name, piece, self.n):
            for allele in range(1, len(record.alts) + 1):
                yield self._site(record, allele)

    def _site(self, record: Record, allele: int) -> Site:
        dosages = None
        for field in record.dosage_fields() if self.dosages else ():
            own = self._expected(record, field, allele)
            dosages = own if dosages is None else np.where(np.isnan(dosages), own, dosages)
            if not np.isnan(dosages).any():
                break
        counts, end = record.calls(allele), record.block_end(allele)
        counts = counts if dosages is None else np.where(np.isnan(dosages), counts, dosages)
        odd = record.polyploid | (dosages is None and not record.has_calls)
        if end or odd.any():
            counts = np.where(odd | (end > 0 and record.unread), -1, counts)
        failed = fails_filter(record.fixed.filter)
        return Site(record.variant(allele), counts, failed, end, int(odd.sum()))

    def _expected(self, record: Record, field: str, allele: int) -> np.ndarray:
        """From 0 to 2, and NaN where the field is missing."""
        if field == "HDS":
            return record.from_haplotypes()
        if field == "GP":
            expected, haploid = record.from_gp(allele)
            if not (len(record.alts) == 1 and record.is_on_x and haploid.any()):
                return expected
            if self.ploidy is None:
                raise _PloidyUnknownError
            return np.where(haploid & self.haploid_gp_is_reversed, 2 - expected, expected)
        site = record.written(allele)
        # On an autosome "." may be a haploid call too, if the organism has such.
        if not (site.may_be_haploid or (record.has_calls and not site.paired.all())):
            return site.dosages
        if self.ploidy is None:
            raise _PloidyUnknownError
        return self.ploidy.doubled(site)
