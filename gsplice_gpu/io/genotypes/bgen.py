"""BGEN files, with their Oxford .sample files."""

from __future__ import annotations

import logging
import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...designs.genotypes import Genotypes
from ..tables.samples import read_oxford
from ..tables.text import examples, require_file
from .conversion import Conversion, Folder, Run, Site, expected_copies, import_reader
from .plink import PEDIGREE, Paths, expanded, read_each

_HAS_IDS = 1 << 31


def read_bgen(
    path: Paths,
    *,
    sample: Paths | None = None,
    verbose: bool = False,
    cache: Folder | None = None,
) -> Genotypes:
    """Read the dosages of each allele but a variant's first. Needs the `formats` extra.

    Parameters
    ----------
    sample
        The .sample file, or one for each BGEN file. By default it is the one beside `path`; without
        one, the IDs are those in the BGEN file.
    cache
        A folder in which the converted dosages are kept for later calls.

    Examples
    --------
    After ``plink2 --bfile gsplice-demo/demo --export bgen-1.2 --out study``:

    >>> io.read_bgen("study.bgen").shape
    (1000, 2000)
    """
    names, given = expanded(path, ""), [] if sample is None else expanded(sample, "")
    if len(given) not in (0, 1, len(names)):
        raise ValueError(
            f"There are {len(given)} sample files for {len(names)} BGEN files. Give --sample once "
            "for all of them, or once for each, in the same order."
        )
    lists = dict(zip(names, map(Path, given * len(names)), strict=False))

    def read(name: str) -> Genotypes:
        require_file(Path(name))
        beside = Path(name).with_suffix(".sample")
        listed = lists.get(name, beside if beside.exists() else None)
        with _open(name) as reader:
            samples, total = _samples(name, reader, listed), reader.header.nvariants
        return Conversion(True, cache, verbose).run(
            [Path(name)], partial(_runs, name), samples, total
        )

    return read_each(names, "", read)


def _open(name: str) -> Any:
    # bgen logs to the root logger, which would give it a handler that repeats all our messages.
    logging.root.addHandler(guard := logging.NullHandler())
    try:
        return import_reader("bgen").BgenReader(os.path.abspath(name), delay_parsing=True)
    except (ValueError, RuntimeError, OSError) as error:
        raise ValueError(f"{name} is not a readable BGEN file: {error}") from error
    finally:
        logging.root.removeHandler(guard)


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
    """The pedigree's columns, then the phenotypes, and then the covariates.

    The file's name is kept with them, so that a command can read it as it would any table.
    """
    table = read_oxford(path)
    named = (table.ids["fid"] != "0").any()
    columns = {"fid": table.ids["fid"] if named else "", "iid": table.ids["iid"]}
    for name in table.of_type("PB") + table.of_type("CD"):
        columns[name.lower() if name.lower() in PEDIGREE else name] = table.text(name)
    names = list(dict.fromkeys([*PEDIGREE, *columns]))
    samples = pd.DataFrame(columns).reindex(columns=names, fill_value="")
    samples.attrs["sample_file"] = str(path)
    return samples


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError, IndexError, MemoryError) as error:
        raise ValueError(f"{name} cannot be read: {error}") from error


def _runs(name: str, length: int, folder: Path) -> Iterator[Run]:
    """Each run is copied to a BGEN file of its own, since the reader cannot begin midway."""
    with _open(name) as reader, open(name, "rb") as file:
        offset, header_length, total, n = struct.unpack("<4I", file.read(16))
        file.seek(header_length)
        flags = int.from_bytes(file.read(4), "little") & ~_HAS_IDS
        file.seek(offset + 4)
        ends, done = (variant.next_variant_offset for variant in reader), 0
        while done < total:
            with _reading(f"{name}, after {done:,} variants,"):
                if not (run := list(islice(ends, length))):
                    raise ValueError(f"it is truncated, and should have {total:,}.")
            header = struct.pack("<4I4sI", 20, 20, len(run), n, b"bgen", flags)
            (piece := folder / f"{done}.bgen").write_bytes(
                header + file.read(run[-1] - file.tell())
            )
            done += len(run)
            yield partial(_sites, name, piece)


def _sites(name: str, piece: Path) -> Iterator[Site]:
    with _reading(name), _open(str(piece)) as reader:
        for variant in reader:
            if len(variant.alleles) == 2:
                yield _site(variant, reader.header.layout)
            else:
                yield from (_allele(variant, k) for k in range(1, len(variant.alleles)))
    piece.unlink()


def _site(variant: Any, layout: int) -> Site:
    if layout == 1:  # its probabilities may add up to less than 1
        return _allele(variant, 1)
    if (ploidy := variant.ploidy).max() > 2:
        return _allele(variant, 1)
    dosages = variant.alt_dosage
    if ploidy.min() < 2:
        dosages = dosages * np.array([np.nan, 2, 1])[ploidy]
    return Site(_variant(variant, 1), dosages)


def _allele(variant: Any, allele: int) -> Site:
    probabilities, count, ploidy = variant.probabilities, len(variant.alleles), variant.ploidy
    if variant.is_phased:
        dosages = np.nansum(probabilities[:, allele::count], axis=1) * 2 / np.maximum(ploidy, 1)
    else:
        dosages = expected_copies(probabilities[:, : count * (count + 1) // 2], count, allele)
    known = (ploidy > 0) & (ploidy <= 2) & ~np.isnan(probabilities[:, 0])
    return Site(
        _variant(variant, allele), np.where(known, dosages, np.nan), odd=int(np.sum(ploidy > 2))
    )


def _variant(variant: Any, allele: int) -> tuple[str, str, int, str, str]:
    name = next((own for own in (variant.rsid, variant.varid) if own not in ("", ".")), ".")
    return variant.chrom, name, variant.pos, variant.alleles[allele], variant.alleles[0]
