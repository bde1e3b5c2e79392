"""Convert PGEN, VCF and BGEN to rows that can be mapped: hard calls, or dosages of a byte each.

Sites with more than two alleles are split, and kept after the others for scoring alone.
"""

from __future__ import annotations

import errno
import os
import shutil
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ...backend.processors import can_start_python
from ...backend.progress import progress_bar
from ...backend.threads import thread_count
from ...data.wording import Log
from ...designs.codes import CALLS, DOSAGES, Coding
from ...designs.genotypes import Bed, Genotypes, Reading
from ..tables.text import require_file
from . import workers
from .cache import CacheEntry
from .plink import Paths, expanded, read_each

log = Log(__name__)

T = TypeVar("T")
Folder = str | os.PathLike[str]
Variant = tuple[str, str, int, str, str]
_FIELDS = ["chrom", "id", "pos", "allele1", "allele2"]
_ROUNDED_OVER = 0.01  # a dosage may lie this far outside 0 to 2
#: From this many bytes of a file, its conversion is worth the second that processes take to start.
SHARED_FROM = 1 << 25
_CHUNK_ENTRIES, _FEWEST_SITES = 1 << 23, 32


class Site(NamedTuple):
    """`variant` has chrom, id, pos, the counted allele and the other.

    `counts` has each sample's hard call or dosage, which is negative or NaN where it is missing.
    """

    variant: Variant
    counts: np.ndarray


class Split(NamedTuple):
    """A multi-allelic site, as each alternative allele against the reference."""

    sites: Sequence[Site]


class Share(NamedTuple):
    """Of so many `readers`, which take runs of `length` sites in turn, that with this `number`."""

    number: int
    readers: int
    length: int

    def has(self, run: int) -> bool:
        return run % self.readers == self.number

    def of(self, items: Iterable[T]) -> Iterator[tuple[int, T]]:
        """Its own among all sites, each with the number of its run."""
        for at, item in enumerate(items):
            if self.has(run := at // self.length):
                yield run, item


#: Gives the sites of a share in order, each with the number of its run. It must be picklable.
Sites = Callable[[Share], Iterable[tuple[int, Site | Split]]]


@dataclass
class _Chunk:
    """A run of sites, converted. `split` and `later` are of the multi-allelic ones."""

    variants: list[Variant] = field(default_factory=list)
    split: list[Variant] = field(default_factory=list)
    rows: bytearray = field(default_factory=bytearray)
    later: bytearray = field(default_factory=bytearray)
    skipped: int = 0

    def add(self, name: str, site: Site | Split, coding: Coding) -> None:
        if isinstance(site, Split):
            self.skipped += 1
            for own in site.sites:
                self.split.append(own.variant)
                self.later += coding.pack(coding.encode(own.counts)[None, :]).tobytes()
            return
        if (site.counts > 2 + _ROUNDED_OVER).any():
            raise ValueError(
                f"{name}: a dosage at {site.variant[0]}:{site.variant[2]} is "
                f"{np.nanmax(site.counts):g}, and must lie between 0 and 2."
            )
        codes = coding.encode(site.counts)
        self.variants.append(site.variant)
        self.rows += coding.pack(codes[None, :]).tobytes()


def _chunks(name: str, sites: Sites, dosages: bool, share: Share) -> Generator[_Chunk]:
    for _, run in groupby(sites(share), itemgetter(0)):
        chunk = _Chunk()
        for _, site in run:
            chunk.add(name, site, DOSAGES if dosages else CALLS)
        yield chunk


def expected_copies(probabilities: np.ndarray, n_alleles: int, allele: int) -> np.ndarray:
    """An allele's dosage, from the probabilities of unphased genotypes in VCF's and BGEN's order.

    A haploid sample has one for each allele and then NaN, and counts as homozygous.
    """
    pairs = [(first, second) for second in range(n_alleles) for first in range(second + 1)]
    copies = np.sum(np.array(pairs) == allele, axis=1)
    padding = ((0, 0), (0, len(pairs) - probabilities.shape[1]))
    values = np.pad(probabilities, padding, constant_values=np.nan)
    expected = np.where(np.isnan(values[:, -1]), 2 * values[:, allele], values @ copies)
    total = np.nansum(values, axis=1)
    return expected / np.where(total > 0, total, np.nan)


def import_reader(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This format needs the package {module}: pip install {module}."
        ) from error


@dataclass(frozen=True)
class Conversion:
    """How files are converted. Without a `cache`, the rows go to a temporary file."""

    dosages: bool | None
    cache: Folder | None
    verbose: bool

    @property
    def _coding(self) -> Coding:
        return DOSAGES if self.dosages else CALLS

    def run(
        self,
        files: Sequence[Path],
        sites: Sites,
        samples: pd.DataFrame,
        total: int | None = None,
    ) -> Genotypes:
        """`files` are all that `sites` reads, the genotypes first. It has `total`, if known."""
        name, n = str(files[0]), len(samples)
        for path in files:
            require_file(path)
        if not n:
            raise ValueError(f"{name} has no samples.")
        write = partial(self._write, files[0], sites, n, total)
        if self.cache is None:
            with _room(name, tempfile.gettempdir()), tempfile.TemporaryFile() as file:
                facts = write(file)
                file.flush()
                shape = (len(facts["id"]), -(-n // 4))
                bed = Bed(np.memmap(file, self._coding.cell, "r", shape=shape), n, shape[0])
        else:
            entry = CacheEntry(Path(self.cache), files, self._coding, n)
            if (found := entry.open()) is not None:
                log.info("%s is read from the cache, %s.", name, entry.path)
            else:
                with _room(name, str(self.cache)):
                    found = entry.write(write)
            bed, facts = found
        self._report(name, facts)
        variants, count = pd.DataFrame({key: facts[key] for key in _FIELDS}), facts["plain"]
        plain, split = bed.cut(count)
        X = Genotypes([plain], samples, variants[:count])
        if split.n_variants:
            X._split = Genotypes([split], samples[[]], variants[count:])
        return X

    def _chunks(self, path: Path, sites: Sites, n: int) -> Generator[_Chunk]:
        """In the file's order, from as many processes as there are threads."""
        shared = path.stat().st_size >= SHARED_FROM and can_start_python()
        count, length = thread_count() if shared else 1, max(_CHUNK_ENTRIES // n, _FEWEST_SITES)
        tasks = [
            partial(_chunks, str(path), sites, bool(self.dosages), Share(number, count, length))
            for number in range(count)
        ]
        return workers.in_turn(tasks) if count > 1 else tasks[0]()

    def _write(
        self, path: Path, sites: Sites, n: int, total: int | None, file: IO[bytes]
    ) -> dict[str, Any]:
        """Write the rows. Returns the variants' fields as lists, and what `_report` needs."""
        records, split, skipped = [], [], 0
        with (
            progress_bar(self.verbose, f"Reading {path}", total, " variants") as advance,
            tempfile.TemporaryFile(dir=self.cache) as later,
            closing(self._chunks(path, sites, n)) as chunks,
        ):
            for chunk in chunks:
                file.write(chunk.rows)
                later.write(chunk.later)
                records += chunk.variants
                split += chunk.split
                skipped += chunk.skipped
                advance(len(chunk.variants) + chunk.skipped)
            later.seek(0)
            shutil.copyfileobj(later, file)
        if not records:
            raise ValueError(f"{path} has no site with exactly two alleles.")
        fields = dict(zip(_FIELDS, map(list, zip(*records, *split, strict=True)), strict=True))
        return fields | {"plain": len(records), "skipped": skipped}

    def _report(self, name: str, facts: dict[str, Any]) -> None:
        if facts["skipped"]:
            log.warning(
                "%s: %d multi-allelic site[ is|s are] left out of any fit. `bcftools norm -m-` "
                "splits [it|them].",
                *(name, facts["skipped"]),
            )


def read_files(
    paths: Paths,
    suffix: str,
    read: Callable[[Conversion, str], Genotypes],
    has_dosages: Callable[[str], bool],
    how: Conversion,
) -> Genotypes:
    """`read_each`. If `how` leaves it open, dosages are read where any of the files has them."""
    stems = expanded(paths, suffix)
    dosages = any(map(has_dosages, stems)) if how.dosages is None else how.dosages
    X = read_each(stems, suffix, partial(read, replace(how, dosages=dosages)))
    reason = (
        "as asked" if how.dosages is not None else f"as there are {'no ' * (not dosages)}dosages"
    )
    log.info("%s are read, %s.", "Dosages" if dosages else "Hard calls", reason)
    X._declined = how.dosages is False
    if dosages and how.dosages is None:
        whole, calls = list(map(os.path.abspath, stems)), partial(read, replace(how, dosages=False))
        X._reading = Reading(partial(read_each, whole, suffix, calls), *map(np.arange, X.shape))
    return X


@contextmanager
def _room(name: str, folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"{name} cannot be converted in {folder}: {error.strerror}. Give --cache a folder with "
            "more room.",
        ) from error
