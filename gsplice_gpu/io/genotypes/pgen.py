"""PLINK 2 filesets: .pgen, .pvar and .psam."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...designs.genotypes import Genotypes
from ..tables.text import require_file
from .conversion import Conversion, Folder, Share, Site, Split, import_reader, read_files
from .plink import Paths, read_fam

_PROBED = 1000  # variants that are looked at for dosages


def read_pgen(
    prefix: Paths,
    *,
    verbose: bool = False,
    dosages: bool | None = None,
    cache: Folder | None = None,
) -> Genotypes:
    """Read a PLINK 2 fileset (.pgen, .pvar, .psam), counting ALT. Needs the `formats` extra.

    Parameters
    ----------
    dosages
        Read dosages, to the nearest 1/127, in place of hard calls. By default, if it has any.
    cache
        A folder in which the converted genotypes are kept for later calls.

    Examples
    --------
    After ``plink2 --bfile gsplice-demo/demo --make-pgen --out study``:

    >>> io.read_pgen("study", cache="converted").shape
    (1000, 2000)
    """
    return read_files(prefix, ".pgen", _read, _has_dosages, Conversion(dosages, cache, verbose))


def _files(stem: str) -> tuple[Path, Path]:
    pgen, pvar = Path(f"{stem}.pgen"), Path(f"{stem}.pvar")
    return pgen, pvar if pvar.exists() or not Path(f"{pvar}.zst").exists() else Path(f"{pvar}.zst")


def _read(how: Conversion, stem: str) -> Genotypes:
    samples, (pgen, pvar) = read_fam(Path(f"{stem}.psam")), _files(stem)
    sites = partial(_sites, pgen, pvar, len(samples), bool(how.dosages))
    total = _count(pgen, len(samples)) if how.verbose else None
    return how.run([pgen, pvar], sites, samples, total)


@contextmanager
def _opened(pgen: Path, pvar: Path, n_samples: int) -> Iterator[tuple[Any, Any]]:
    """The table of variants, and the reader."""
    pgenlib = import_reader("pgenlib")
    for path in (pgen, pvar):
        require_file(path)
    try:
        with (
            pgenlib.PvarReader(bytes(pvar)) as table,
            pgenlib.PgenReader(bytes(pgen), n_samples, pvar=table) as reader,
        ):
            yield table, reader
    except RuntimeError as error:
        raise ValueError(f"{pgen} cannot be read with its .pvar and .psam: {error}") from error


def _has_dosages(stem: str) -> bool:
    """Whether any of some evenly spaced variants differs from its hard calls."""
    n = len(read_fam(Path(f"{stem}.psam")))
    calls, expected = np.empty(n, np.int8), np.empty(n, np.float32)
    with _opened(*_files(stem), n) as (table, reader):
        count = table.get_variant_ct()
        for v in range(0, count, max(count // _PROBED, 1)):
            if table.get_allele_ct(v) == 2:
                reader.read(v, calls)
                reader.read_dosages(v, expected)
                if not np.array_equal(expected, calls):
                    return True
    return False


def _count(pgen: Path, n_samples: int) -> int | None:
    """Its variants, if the file tells without its .pvar."""
    with suppress(RuntimeError), import_reader("pgenlib").PgenReader(bytes(pgen), n_samples) as own:
        return int(own.get_variant_ct())
    return None


def _sites(
    pgen: Path, pvar: Path, n_samples: int, dosages: bool, share: Share
) -> Iterator[tuple[int, Site | Split]]:
    values = np.empty(n_samples, np.float32 if dosages else np.int8)
    with _opened(pgen, pvar, n_samples) as (table, reader):
        read = reader.read_dosages if dosages else reader.read
        for run, v in share.of(range(table.get_variant_ct())):
            if table.get_allele_ct(v) > 2:
                alleles = range(1, table.get_allele_ct(v))
                yield run, Split([_allele(table, reader, v, k, n_samples) for k in alleles])
                continue
            read(v, values)
            yield run, Site(_variant(table, v, 1), values)


def _variant(table: Any, number: int, allele: int) -> tuple[str, str, int, str, str]:
    chrom, name = table.get_variant_chrom(number).decode(), table.get_variant_id(number).decode()
    alt, ref = (table.get_allele_code(number, own).decode() for own in (allele, 0))
    return chrom, name, table.get_variant_pos(number), alt, ref


def _allele(table: Any, reader: Any, number: int, allele: int, n_samples: int) -> Site:
    """Its hard calls: PLINK 2 keeps no dosages at a multi-allelic site."""
    reader.read(number, calls := np.empty(n_samples, np.int8), allele)
    return Site(_variant(table, number, allele), calls)
