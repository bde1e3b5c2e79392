"""PLINK 2 filesets: .pgen, .pvar and .psam."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...designs.genotypes import Genotypes
from .conversion import Conversion, Folder, Share, Site, Split, import_reader
from .plink import Paths, read_each, read_fam

_PROBED = 1000  # variants that are looked at for dosages


def read_pgen(
    prefix: Paths, *, verbose: bool = False, dosages: bool = False, cache: Folder | None = None
) -> Genotypes:
    """Read a PLINK 2 fileset (.pgen, .pvar, .psam), counting ALT. Needs the `formats` extra.

    Parameters
    ----------
    dosages
        Read dosages, to the nearest 1/127, in place of hard calls.
    cache
        A folder in which the converted genotypes are kept for later calls.

    Examples
    --------
    After ``plink2 --bfile gsplice-demo/demo --make-pgen --out study``:

    >>> io.read_pgen("study", cache="converted").shape
    (1000, 2000)
    """

    def read(stem: str) -> Genotypes:
        samples, pgen, pvar = (
            read_fam(Path(f"{stem}.psam")),
            Path(f"{stem}.pgen"),
            Path(f"{stem}.pvar"),
        )
        if not pvar.exists() and Path(f"{pvar}.zst").exists():
            pvar = Path(f"{pvar}.zst")
        sites = partial(_sites, pgen, pvar, len(samples), dosages)
        total = _count(pgen, len(samples)) if verbose else None
        return Conversion(dosages, cache, verbose).run([pgen, pvar], sites, samples, total)

    return read_each(prefix, ".pgen", read)


def _count(pgen: Path, n_samples: int) -> int | None:
    """Its variants, if the file tells without its .pvar."""
    with suppress(RuntimeError), import_reader("pgenlib").PgenReader(bytes(pgen), n_samples) as own:
        return int(own.get_variant_ct())
    return None


def _sites(
    pgen: Path, pvar: Path, n_samples: int, dosages: bool, share: Share
) -> Iterator[tuple[int, Site | Split]]:
    pgenlib = import_reader("pgenlib")
    calls, expected = np.empty(n_samples, np.int8), np.empty(n_samples, np.float32)
    try:
        with (
            pgenlib.PvarReader(bytes(pvar)) as table,
            pgenlib.PgenReader(bytes(pgen), n_samples, pvar=table) as reader,
        ):
            step = max(table.get_variant_ct() // _PROBED, 1)
            for run, v in share.of(range(table.get_variant_ct())):
                if table.get_allele_ct(v) > 2:
                    alleles = range(1, table.get_allele_ct(v))
                    yield run, Split([_allele(table, reader, v, k, n_samples) for k in alleles])
                    continue
                if (probed := v % step == 0) or not dosages:
                    reader.read(v, calls)
                if probed or dosages:
                    reader.read_dosages(v, expected)
                differ = probed and not np.array_equal(expected, calls)
                yield run, Site(_variant(table, v, 1), expected if dosages else calls, differ)
    except RuntimeError as error:
        raise ValueError(f"{pgen} cannot be read with its .pvar and .psam: {error}") from error


def _variant(table: Any, number: int, allele: int) -> tuple[str, str, int, str, str]:
    chrom, name = table.get_variant_chrom(number).decode(), table.get_variant_id(number).decode()
    alt, ref = (table.get_allele_code(number, own).decode() for own in (allele, 0))
    return chrom, name, table.get_variant_pos(number), alt, ref


def _allele(table: Any, reader: Any, number: int, allele: int, n_samples: int) -> Site:
    """Its hard calls: PLINK 2 keeps no dosages at a multi-allelic site."""
    reader.read(number, calls := np.empty(n_samples, np.int8), allele)
    return Site(_variant(table, number, allele), calls, False)
