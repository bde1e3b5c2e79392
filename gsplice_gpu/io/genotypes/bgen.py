"""BGEN files, with their Oxford .sample files."""

from __future__ import annotations

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...designs.genotypes import Genotypes
from ..tables.text import examples, open_text, require_file
from .conversion import Conversion, Folder, Site, import_reader
from .plink import PEDIGREE, Paths, read_each


def read_bgen(
    path: Paths,
    *,
    sample: str | os.PathLike[str] | None = None,
    verbose: bool = False,
    cache: Folder | None = None,
) -> Genotypes:
    """Read the dosages of each variant's second allele. Needs the `formats` extra.

    Parameters
    ----------
    sample : the .sample file. By default it is the one beside `path`; without one, the IDs are
        those in the BGEN file.
    cache : a folder in which the converted dosages are kept for later calls.
    """

    def read(name: str) -> Genotypes:
        require_file(Path(name))
        beside = Path(name).with_suffix(".sample")
        listed = Path(sample) if sample is not None else beside if beside.exists() else None
        try:
            reader = import_reader("bgen").BgenReader(os.path.abspath(name), delay_parsing=True)
        except (ValueError, RuntimeError, OSError) as error:
            raise ValueError(f"{name} is not a readable BGEN file: {error}") from error
        with reader:
            samples = _samples(name, reader, listed)
            sites = partial(_sites, name, reader)
            return Conversion(True, cache, verbose).run([Path(name)], sites, samples)

    return read_each(path, "", read)


def _samples(name: str, reader: Any, listed: Path | None) -> pd.DataFrame:
    own = list(reader.samples) if reader.header.has_sample_ids else None
    if listed is None:
        if own is None:
            raise ValueError(f"{name} holds no sample IDs: give its .sample file with --sample.")
        return pd.DataFrame({"iid": own}).reindex(columns=PEDIGREE, fill_value="")
    samples = _read_sample_file(listed)
    if len(samples) != reader.header.nsamples:
        raise ValueError(
            f"{listed} lists {len(samples):,} samples, but {name} has {reader.header.nsamples:,}."
        )
    ids = samples["iid"].tolist()
    if own is not None and own != ids and set(own) == set(ids):
        raise ValueError(
            f"{listed} lists the samples of {name} in another order: {examples(ids)} against "
            f"{examples(own)}. It must follow the BGEN file."
        )
    return samples


def _read_sample_file(path: Path) -> pd.DataFrame:
    """The pedigree's columns, then the phenotypes, and then the covariates."""
    with open_text(path) as text:
        rows = [row for line in text if (row := line.split())]
    if len(rows) < 3 or rows[1][0] != "0" or len(set(map(len, rows))) > 1:
        raise ValueError(
            f"{path} is not an Oxford .sample file: that has a header, a row of types that begins "
            "with 0, and then a row of as many fields for each sample."
        )
    (header, types), table = rows[:2], pd.DataFrame(rows[2:], dtype=object)
    paired = header[1:2] in (["ID_2"], ["id_2"])
    families = table[0] if paired and (table[0] != "0").any() else ""
    columns = {"fid": families, "iid": table[int(paired)]}
    for at in sorted(range(len(header)), key=lambda at: types[at] not in "PB"):
        if types[at] != "0":
            columns[header[at].lower() if header[at].lower() in PEDIGREE else header[at]] = table[
                at
            ]
    names = list(dict.fromkeys([*PEDIGREE, *columns]))
    return pd.DataFrame(columns).reindex(columns=names, fill_value="")


def _sites(name: str, reader: Any) -> Iterator[Site | None]:
    done, count = 0, reader.header.nvariants
    try:
        for variant in reader:
            yield _site(variant)
            done += 1
    except (ValueError, RuntimeError, OSError, IndexError, MemoryError) as error:
        raise ValueError(f"{name} cannot be read after {done:,} variants: {error}") from error
    if done != count:
        raise ValueError(f"{name} is truncated: it ends after {done:,} of {count:,} variants.")


def _site(variant: Any) -> Site | None:
    if len(variant.alleles) != 2:
        return None
    dosages, ploidy = variant.alt_dosage, variant.ploidy
    if ploidy.max() > 2:
        raise ValueError(f"{variant.rsid} is polyploid; at most diploid can be read.")
    if ploidy.min() < 2:
        dosages = dosages * np.array([np.nan, 2, 1])[ploidy]
    name = next((own for own in (variant.rsid, variant.varid) if own not in ("", ".")), ".")
    other, counted = variant.alleles
    return Site((variant.chrom, name, variant.pos, counted, other), dosages, True)
