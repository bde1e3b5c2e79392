"""PLINK 2 filesets: .pgen, .pvar and .psam."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...backend import spans
from ...designs.genotypes import Genotypes
from ..tables.text import require_file
from .conversion import Site, convert, import_reader
from .plink import Paths, read_each, read_fam

_PROBED = 1000  # variants that are looked at for dosages


def read_pgen(prefix: Paths, *, verbose: bool = False) -> Genotypes:
    """Read the hard calls of a PLINK 2 fileset (.pgen, .pvar, .psam). Needs the `formats` extra."""

    def read(stem: str) -> Genotypes:
        samples = read_fam(Path(f"{stem}.psam"))
        return convert(f"{stem}.pgen", _pgen_sites(stem, len(samples)), samples, verbose)

    return read_each(prefix, ".pgen", read)


def _has_dosages(reader: Any, variant: int, calls: np.ndarray) -> bool:
    dosages = np.empty(len(calls), np.float32)
    reader.read_dosages(variant, dosages)
    return not np.array_equal(dosages, calls)


def _pgen_sites(stem: str, n_samples: int) -> Iterator[Site | None]:
    pgenlib, pvar = import_reader("pgenlib"), Path(f"{stem}.pvar")
    if not pvar.exists() and Path(f"{pvar}.zst").exists():
        pvar = Path(f"{pvar}.zst")
    require_file(pvar)
    require_file(Path(f"{stem}.pgen"))
    try:
        with (
            pgenlib.PvarReader(bytes(pvar)) as table,
            pgenlib.PgenReader(bytes(Path(f"{stem}.pgen")), n_samples, pvar=table) as reader,
        ):
            step = max(table.get_variant_ct() // _PROBED, 1)
            for span in spans(table.get_variant_ct(), (1 << 24) // n_samples):
                counts = np.empty((span.stop - span.start, n_samples), np.int8)
                reader.read_range(span.start, span.stop, counts)
                for v, row in enumerate(counts, span.start):
                    if table.get_allele_ct(v) > 2:
                        yield None
                        continue
                    chrom, name = (
                        table.get_variant_chrom(v).decode(),
                        table.get_variant_id(v).decode(),
                    )
                    alt, ref = (table.get_allele_code(v, allele).decode() for allele in (1, 0))
                    dosages = v % step == 0 and _has_dosages(reader, v, row)
                    yield Site((chrom, name, table.get_variant_pos(v), alt, ref), row, dosages)
    except RuntimeError as error:
        raise ValueError(f"{stem}.pgen cannot be read with its .pvar and .psam: {error}") from error
