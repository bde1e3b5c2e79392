"""PLINK 2 filesets: .pgen, .pvar and .psam."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...backend import spans
from ...designs.genotypes import Genotypes
from ..tables.text import require_file
from .conversion import Conversion, Folder, Run, Site, fails_filter, import_reader, read_files
from .plink import Paths, read_fam, read_variants

_PROBED = 1000  # variants that are looked at for dosages


def read_pgen(
    prefix: Paths,
    *,
    verbose: bool = False,
    dosages: bool | None = None,
    cache: Folder | None = None,
    keep_failed: bool = False,
) -> Genotypes:
    """Read a PLINK 2 fileset (.pgen, .pvar, .psam), with a column for each ALT allele.

    It needs the `formats` extra.

    Parameters
    ----------
    dosages
        Read dosages, to the nearest 1/127, in place of hard calls. By default, if it has any.
    cache
        A folder in which the converted genotypes are kept for later calls.
    keep_failed
        Keep the sites that fail FILTER.

    Examples
    --------
    After ``plink2 --bfile gsplice-demo/demo --make-pgen --out study``:

    >>> io.read_pgen("study", cache="converted").shape
    (1000, 2000)
    """
    how = Conversion(dosages, cache, verbose, keep_failed)
    return read_files(prefix, ".pgen", _read, lambda stem: _Fileset(stem).has_dosages(), how)


def _read(how: Conversion, stem: str) -> Genotypes:
    return _Fileset(stem).read(how)


class _Pgen(NamedTuple):
    """`offsets` counts the alleles before each site, unless all have two."""

    path: Path
    n_samples: int
    n_sites: int
    offsets: np.ndarray | None

    @contextmanager
    def opened(self) -> Iterator[Any]:
        open_reader = import_reader("pgenlib").PgenReader
        try:
            sizes = self.n_samples, self.n_sites
            with open_reader(bytes(self.path), *sizes, allele_idx_offsets=self.offsets) as reader:
                yield reader
        except RuntimeError as error:
            raise ValueError(
                f"{self.path} cannot be read with its .pvar and .psam: {error}"
            ) from error

    def sites(self, first: int, rows: list[list[Any]], dosages: bool) -> Iterator[Site]:
        calls, expected = np.empty(self.n_samples, np.int8), np.empty(self.n_samples, np.float32)
        with self.opened() as reader:
            for number, (chrom, name, pos, alts, ref, marks) in enumerate(rows, first):
                # PLINK 2 keeps no dosages at a multi-allelic site.
                plain = dosages and "," not in alts
                read, counts = (reader.read_dosages, expected) if plain else (reader.read, calls)
                for allele, alt in enumerate(alts.split(","), 1):
                    read(number, counts, allele)
                    yield Site((chrom, name, pos, alt, ref), counts, fails_filter(marks))


class _Fileset:
    def __init__(self, stem: str) -> None:
        pgen, pvar, packed = (Path(stem + end) for end in (".pgen", ".pvar", ".pvar.zst"))
        self._pvar = packed if packed.exists() and not pvar.exists() else pvar
        self._samples = read_fam(Path(f"{stem}.psam"))
        require_file(pgen)
        self._variants = read_variants(self._pvar, filters=True)
        alleles = np.array([alts.count(",") + 2 for alts in self._variants["allele1"].tolist()])
        offsets = np.append(0, np.cumsum(alleles)).astype(np.uintp) if alleles.max() > 2 else None
        self._plain = np.flatnonzero(alleles == 2)
        self._pgen = _Pgen(pgen.absolute(), len(self._samples), len(alleles), offsets)

    def has_dosages(self) -> bool:
        """Whether any of some evenly spaced variants differs from its hard calls."""
        calls, expected = (np.empty(len(self._samples), kind) for kind in (np.int8, np.float32))
        with self._pgen.opened() as reader:
            for number in self._plain[:: max(len(self._plain) // _PROBED, 1)]:
                reader.read(number, calls)
                reader.read_dosages(number, expected)
                if not np.array_equal(expected, calls):
                    return True
        return False

    def read(self, how: Conversion) -> Genotypes:
        def runs(length: int, _: Path) -> Iterator[Run]:
            for span in spans(len(self._variants), length):
                rows = self._variants[span].to_numpy(object).tolist()
                yield partial(self._pgen.sites, span.start, rows, bool(how.dosages))

        return how.run([self._pgen.path, self._pvar], runs, self._samples, len(self._variants))
