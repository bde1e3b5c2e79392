"""PLINK 1 binary filesets: .bed, .bim and .fam."""

from __future__ import annotations

import csv
import glob
import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.wording import Log
from ...designs.codes import cells_per_variant
from ...designs.genotypes import BED_MAGIC, Bed, Genotypes, side_by_side
from ..tables.text import examples, open_text, require_file

log = Log(__name__)

Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
PEDIGREE = ["fid", "iid", "father", "mother", "sex"]
_PSAM_NAMES = {"FID": "fid", "IID": "iid", "PAT": "father", "MAT": "mother", "SEX": "sex"}
_NO_CHROMOSOME = {"", "0", ".", "NA", "na", "00"}
_BIM_NAMES = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_PVAR_NAMES = ["CHROM", "ID", "POS", "ALT", "REF"]


def read_plink(prefix: Paths, *, keep_unplaced: bool = False) -> Genotypes:
    """Map a PLINK fileset into memory, still packed. It counts allele 1, column 5 of the .bim.

    Parameters
    ----------
    prefix
        The path without ".bed". A list, or a pattern such as "chr*", joins filesets, for the
        samples that they all have.
    keep_unplaced
        Keep the variants with a negative position, which PLINK leaves out.

    Examples
    --------
    >>> io.read_plink("gsplice-demo/demo")
    <Genotypes: 1,000 samples x 2,000 variants>
    """
    genotypes = read_each(prefix, ".bed", _read_fileset)
    unplaced = genotypes.variants["pos"].to_numpy() < 0
    if keep_unplaced or not unplaced.any():
        return genotypes
    log.info(
        "%d variant[ has|s have] a negative position and [is|are] left out, as by PLINK.",
        unplaced.sum(),
    )
    return genotypes[:, ~unplaced]


def expanded(paths: Paths, suffix: str) -> list[str]:
    """The files that some paths or patterns name, less `suffix`."""
    stems = []
    for path in [paths] if isinstance(paths, str | os.PathLike) else paths:
        stem = os.fspath(path).removesuffix(suffix)
        found = [] if os.path.exists(stem + suffix) else glob.glob(stem + suffix)
        stems += [match.removesuffix(suffix) for match in sorted(found, key=natural_key)] or [stem]
    return stems


def read_each(paths: Paths, suffix: str, read: Callable[[str], Genotypes]) -> Genotypes:
    """Read each path, less `suffix`, and join the variants, with samples in the first's order."""
    stems = expanded(paths, suffix)
    if not stems or len({os.path.realpath(stem + suffix) for stem in stems}) < len(stems):
        raise ValueError(f"Give each genotype file once; got {stems}.")
    parts = [read(stem) for stem in stems]
    if len(parts) == 1:
        return parts[0]
    _name_chromosomes(stems, parts)
    return side_by_side(_common_samples(stems, parts))


def _name_chromosomes(stems: list[str], parts: list[Genotypes]) -> None:
    """Files that name no chromosome each get one, so that no window spans two of them."""
    unnamed = {
        stem: part
        for stem, part in zip(stems, parts, strict=True)
        if _NO_CHROMOSOME.issuperset(part.variants["chrom"].unique())
    }
    if len(unnamed) < 2:
        return
    names = [re.sub(r"\.(bgen|vcf|bcf)(\.b?gz)?$", "", Path(stem).name) for stem in unnamed]
    names = names if len(set(names)) == len(names) else list(unnamed)
    log.warning(
        "%d files do not give their variants' chromosome, so each is taken for one, named after "
        "the file: %s.",
        *(len(names), examples(names)),
    )
    for name, part in zip(names, unnamed.values(), strict=True):
        for own in (part, part._unfiltered):
            if own is not None:
                own.variants["chrom"] = name


def _common_samples(stems: list[str], parts: list[Genotypes]) -> list[Genotypes]:
    on = ["fid", "iid"] if all((part.samples["fid"] != "").any() for part in parts) else ["iid"]
    keys = [pd.MultiIndex.from_frame(part.samples[on]) for part in parts]
    if all(key.equals(keys[0]) for key in keys):
        return parts
    common = keys[0]
    for stem, key in zip(stems, keys, strict=True):
        if key.has_duplicates:
            raise ValueError(
                f"{stem} lists {examples(key[key.duplicated()])} more than once, so its samples "
                "cannot be matched with those of the other files."
            )
        if (common := common[common.isin(key)]).empty:
            raise ValueError(
                f"{stem} has no sample in common with the files before it: it has "
                f"{examples(key)}, and {stems[0]} has {examples(keys[0])}."
            )
    if len(common) < max(map(len, keys)):
        counts = {len(key): stem for stem, key in zip(stems[::-1], keys[::-1], strict=True)}
        log.warning(
            "The files hold different samples (%s). Only the %s that are in all of them are used.",
            ", ".join(f"{count:,} in {stem}" for count, stem in sorted(counts.items())[::-1]),
            f"{len(common):,}",
        )
    return [part[key.get_indexer(common)] for part, key in zip(parts, keys, strict=True)]


def natural_key(text: str) -> list[tuple[int, str]]:
    """Sorts chr2 before chr10."""
    return [(len(p), p) if p.isdigit() else (99, p) for p in re.findall(r"\d+|\D+", text)]


def _read_fileset(stem: str) -> Genotypes:
    bed, bim, fam = (Path(f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam"))
    require_file(bed)
    samples, variants = read_fam(fam), read_variants(bim)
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
    of `marks`. That header is returned too. With #CHROM, positions may come as numbers.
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
    # plink2 would misread a value with a space in it; tabs tell where it ends.
    tabbed = header is not None and line.rstrip().count("\t") == len(header) - 1
    names = header or (_BIM_NAMES if len(first) > 5 else _BIM_NAMES[:2] + _BIM_NAMES[3:])
    numeric = [at for at, name in enumerate(names) if "#CHROM" in marks and name in ("CM", "POS")]
    with open_text(path) as text, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        for _ in range(skipped):
            text.readline()
        fields = pd.read_csv(
            text,
            sep="\t" if tabbed else r"\s+",
            header=None,
            usecols=[k for k, name in enumerate(header or first) if k < 6 or name != "INFO"],
            dtype={at: object for at in range(max(len(names), len(first))) if at not in numeric},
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


def read_variants(path: Path, *, filters: bool = False) -> pd.DataFrame:
    """A .bim or a .pvar: either may have the other's layout. `filters` adds FILTER."""
    header, fields = read_fields(path, 5, "#CHROM")
    # The genetic distance may be left out.
    places = [0, 1, 2, 3, 4] if fields.shape[1] == 5 else [0, 1, 3, 4, 5]
    if header is not None:
        if absent := [name for name in _PVAR_NAMES if name not in header]:
            raise ValueError(f"{path} has a #CHROM line, which lacks {', '.join(absent)}.")
        places = list(map(header.index, _PVAR_NAMES))
    variants = fields[places].set_axis(["chrom", "id", "pos", "allele1", "allele2"], axis=1)
    if filters:
        variants["marks"] = fields[header.index("FILTER")] if header and "FILTER" in header else ""
    positions = pd.to_numeric(variants["pos"], errors="coerce")  # R writes 1e+05
    if len(bad := np.flatnonzero(~(positions % 1 == 0) | (positions.abs() > 2**53))):
        raise ValueError(
            f"{path}, row {bad[0] + 1}: {str(variants['pos'][bad[0]])!r} is not a position."
        )
    return variants.assign(pos=positions.astype(np.int64))
