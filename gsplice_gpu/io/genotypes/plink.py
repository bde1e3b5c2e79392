"""PLINK 1 binary filesets: .bed, .bim and .fam."""

from __future__ import annotations

import csv
import glob
import logging
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...designs.codes import cells_per_variant
from ...designs.genotypes import BED_MAGIC, Bed, Genotypes, side_by_side
from ..tables.text import examples, open_text, require_file

log = logging.getLogger(__name__)

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
PEDIGREE = ["fid", "iid", "father", "mother", "sex"]
_PSAM_NAMES = {"FID": "fid", "IID": "iid", "PAT": "father", "MAT": "mother", "SEX": "sex"}
_PVAR_NAMES = ["CHROM", "ID", "POS", "ALT", "REF"]


def read_plink(prefix: Paths, *, keep_unplaced: bool = False) -> Genotypes:
    """Map a PLINK fileset into memory, still packed. It counts allele 1, column 5 of the .bim.

    Parameters
    ----------
    prefix : the path without ".bed". A list, or a pattern such as "chr*", joins filesets of the
        same samples.
    keep_unplaced : keep the variants with a negative position, which PLINK leaves out.
    """
    genotypes = read_each(prefix, ".bed", _read_fileset)
    unplaced = genotypes.variants["pos"].to_numpy() < 0
    if keep_unplaced or not unplaced.any():
        return genotypes
    log.info("%d variants have a negative position and are left out, as by PLINK.", unplaced.sum())
    return genotypes[:, ~unplaced]


def read_each(paths: Paths, suffix: str, read: Callable[[str], Genotypes]) -> Genotypes:
    """Read each path, less `suffix`, and join the variants, with samples in the first's order."""
    stems = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        stem = os.fspath(path).removesuffix(suffix)
        found = [] if os.path.exists(stem + suffix) else glob.glob(stem + suffix)
        stems += [match.removesuffix(suffix) for match in sorted(found, key=natural_key)] or [stem]
    if not stems or len({os.path.realpath(stem + suffix) for stem in stems}) < len(stems):
        raise ValueError(f"Give each genotype file once; got {stems}.")
    parts = [read(stem) for stem in stems]
    if len(parts) == 1:
        return parts[0]
    keys = [pd.MultiIndex.from_frame(part.samples[["fid", "iid"]]) for part in parts]
    for number, key in enumerate(keys):
        if not key.equals(keys[0]):
            differing = key.symmetric_difference(keys[0]).append(key[key.duplicated()])
            if len(differing):
                raise ValueError(
                    f"{stems[0]} and {stems[number]} must hold the same samples, once each; they "
                    f"differ in {examples(differing)}."
                )
            parts[number] = parts[number][key.get_indexer(keys[0])]
    return side_by_side(parts)


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sorts chr2 before chr10."""
    return [(len(p), p) if p.isdigit() else (99, p) for p in re.findall(r"\d+|\D+", text)]


def _read_fileset(stem: str) -> Genotypes:
    bed, bim, fam = (Path(f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam"))
    require_file(bed)
    samples, variants = read_fam(fam), _read_bim(bim)
    with bed.open("rb") as file:
        magic = file.read(3)
    actual, expected = bed.stat().st_size, 3 + len(variants) * cells_per_variant(len(samples))
    sizes = (
        f"{len(samples):,} samples and {len(variants):,} variants take {expected:,} bytes, and it "
        f"has {actual:,}"
    )
    if magic == BED_MAGIC[:2] + b"\0":
        raise ValueError(
            f"{bed} is in sample-major order. Rewrite it with `plink --make-bed`. ({sizes}.)"
        )
    if magic != BED_MAGIC:
        raise ValueError(
            f"{bed} is not a PLINK .bed file: its magic number is {magic.hex(' ') or 'absent'}, "
            f"not {BED_MAGIC.hex(' ')}. ({sizes}.)"
        )
    if actual != expected:
        fault = "is truncated, or" if actual < expected else "is too long:"
        raise ValueError(f"{bed} {fault} it does not belong with this .bim and .fam: {sizes}.")
    return Genotypes([Bed(bed.resolve(), len(samples), len(variants))], samples, variants)


def read_fields(path: Path, least: int, *marks: str) -> tuple[list[str] | None, pd.DataFrame]:
    """A file of blank-separated fields, as text. Later lines may not have fewer than the first.

    As in plink2, leading lines that begin with # are comments, up to a header that begins with one
    of `marks`. That header is returned too.
    """
    with open_text(path) as text:
        header, first, skipped = None, [], 0
        for line in text:
            first = line.split()
            if first and (header or not line.startswith("#")):
                break
            header = [first[0][1:], *first[1:]] if first and first[0] in marks else header
            first, skipped = [], skipped + 1
        least = len(header) if header else least
        if len(first) < least:
            raise ValueError(f"{path} needs {least} fields a line; its first has {len(first)}.")
        text.seek(0)
        for _ in range(skipped):
            text.readline()
        # plink2 would misread a value with a space in it; tabs tell where it ends.
        tabbed = header is not None and line.rstrip().count("\t") == len(header) - 1
        fields = pd.read_csv(
            text,
            sep="\t" if tabbed else r"\s+",
            header=None,
            usecols=range(len(header or first)),
            dtype=object,
            na_filter=False,
            quoting=csv.QUOTE_NONE,
        )
    short = fields[min(fields.shape[1], 6) - 1].to_numpy() == ""
    if short.any() and not tabbed:
        raise ValueError(f"{path}: row {short.argmax() + 1} has fewer fields than the first row.")
    return header, fields


def read_fam(path: Path) -> pd.DataFrame:
    """A .fam or a .psam: either may have the other's layout."""
    header, fields = read_fields(path, 5, "#FID", "#IID")
    if header is None:
        phenotypes = [f"PHENO{k}" for k in range(1, fields.shape[1] - 4)]
        return fields.set_axis([*PEDIGREE, *phenotypes], axis=1)
    samples = fields.set_axis([_PSAM_NAMES.get(name.upper(), name) for name in header], axis=1)
    if samples.columns.has_duplicates or "iid" not in samples:
        raise ValueError(f"{path} must have an IID column, and each heading once; it has {header}.")
    samples = samples.drop(columns="SID", errors="ignore")
    return samples.reindex(columns=list(dict.fromkeys([*PEDIGREE, *samples])), fill_value="")


def _read_bim(path: Path) -> pd.DataFrame:
    header, fields = read_fields(path, 5, "#CHROM")
    # The genetic distance may be left out.
    places = [0, 1, 2, 3, 4] if fields.shape[1] == 5 else [0, 1, 3, 4, 5]
    if header is not None:
        if absent := [name for name in _PVAR_NAMES if name not in header]:
            raise ValueError(f"{path} has a #CHROM line, which lacks {', '.join(absent)}.")
        places = list(map(header.index, _PVAR_NAMES))
    variants = fields[places].set_axis(["chrom", "id", "pos", "allele1", "allele2"], axis=1)
    try:
        return variants.assign(pos=variants["pos"].to_numpy().astype(np.int64))
    except (ValueError, OverflowError):
        positions = pd.to_numeric(variants["pos"], errors="coerce")  # R writes 1e+05
    if len(bad := np.flatnonzero(~(positions % 1 == 0) | (positions.abs() > 2**53))):
        raise ValueError(
            f"{path}, row {bad[0] + 1}: {variants['pos'][bad[0]]!r} is not a position."
        )
    return variants.assign(pos=positions.astype(np.int64))
