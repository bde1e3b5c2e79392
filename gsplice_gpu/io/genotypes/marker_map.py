"""A matrix of allele counts with a map of its markers, as breeders keep genotypes."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ...backend import spans
from ...data.wording import Log
from ...designs.codes import CALLS, DOSAGES
from ...designs.genotypes import Bed, Genotypes
from ..annotations.chromosomes import as_typed
from ..tables.allele_counts import as_counts
from ..tables.joining import is_known, respelled
from ..tables.layout import Table
from ..tables.matrix import Matrix, read_matrix
from ..tables.numbers import is_missing
from ..tables.roles import Roles, heading_key
from ..tables.text import examples
from .plink import PEDIGREE, natural_key

log = Log(__name__)

MARKER, CHROM, POS = "marker", "chromosome", "position"
HEADINGS = {
    MARKER: r"rs( ?id)?|(snp|marker|variant|locus|probe ?set)s? ?(id|name)?|id|name",
    CHROM: r"chr(om(osome)?)?( ?(id|name|no))?|lg|linkage group|contig|scaffold",
    POS: r"(physical |phys |bp |map )?(pos(ition)?|coord(inate)?|location)( ?bp)?|bp|map ?info",
}
#: Positions in these units are multiplied. A centimorgan is very roughly a megabase.
_UNITS = {r"(pos(ition)? )?(c ?m|mbp?)|genetic (pos(ition)?|distance)": 1e6, r"(pos )?kbp?": 1e3}
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,' \xa0\u202f]\d{3})+")
_LAYOUTS = "marker, chromosome and position, with or without a header, or a PLINK .map or .bim"


def read_counts(
    matrix: str | os.PathLike[str],
    marker_map: str | os.PathLike[str],
    *,
    transposed: bool = False,
    missing_values: Sequence[str] = (),
) -> Genotypes:
    """Read a table of allele counts or dosages, with the map that places its markers.

    Parameters
    ----------
    matrix
        A row for each sample, or if `transposed`, for each marker. Columns that the map lacks join
        `Genotypes.samples`.
    marker_map
        Each marker's name, chromosome and position.
    missing_values
        Codes for a missing call, beside NA, 5, 9, -1 and -9.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("counts.csv").write_text("id,m1,m2\\nB73,0,2\\nMo17,1,9\\n")
    >>> _ = Path("map.csv").write_text("marker,chrom,pos\\nm1,1,100\\nm2,1,200\\n")
    >>> io.read_counts("counts.csv", "map.csv").to_numpy().tolist()
    [[0.0, 2.0], [1.0, nan]]
    """
    table = read_matrix(Path(matrix), transposed=transposed)
    return as_genotypes(table, Path(matrix), Path(marker_map), list(map(str, missing_values)))


def chromosome(cell: str) -> str:
    return "0" if is_missing(cell) else as_typed(cell)


def position(cell: str, where: str, unit: float = 1) -> int:
    """0 if it is unknown. Only a position in bases may have its thousands marked."""
    digits = re.sub(r"\D", "", cell) if unit == 1 and _THOUSANDS.fullmatch(cell) else cell
    try:
        return 0 if is_missing(cell) else round(float(digits.replace(",", ".")) * unit)
    except (ValueError, OverflowError):
        raise ValueError(f"{where}: {cell!r} is not a position.") from None


def _unit_of(roles: Roles) -> float:
    """Of positions whose heading names none. Fractions are of centimorgans or megabases."""
    marked = [cell for cell in roles[POS] if re.fullmatch(r"\d+[.,]\d*[1-9]\d*|\d+[.,]000", cell)]
    if not marked or "bp" in roles.keys.get(roles.places[POS], ""):
        return 1
    if not all(map(_THOUSANDS.fullmatch, marked)):
        return 1e6
    if not any(re.fullmatch(r"\d+([.,]\d{3}){2,}", cell) for cell in roles[POS]):
        raise ValueError(
            f"{roles.path} has positions such as {marked[0]}, which may be thousands or fractions. "
            "Head their column bp, kb, Mb or cM."
        )
    return 1


def as_genotypes(matrix: Matrix, name: Path, map_path: Path, missing: Sequence[str]) -> Genotypes:
    about = "|".join([HEADINGS[CHROM], HEADINGS[POS], *_UNITS])
    if matrix.transposed:  # it may be its own map, as for rrBLUP
        kept = np.array([not re.fullmatch(about, heading_key(i)) for i in matrix.samples["iid"]])
        samples, others = (
            own[kept].reset_index(drop=True) for own in (matrix.samples, matrix.others)
        )
        matrix = replace(matrix, values=matrix.values if kept.all() else matrix.values[kept])
        matrix = replace(matrix, samples=samples, others=others)
    names, counted = matrix.features, None
    if matrix.is_raw:  # whose headings end with the counted allele
        parts = names.str.extract(r"(.*)_([^_(]*)(?:\(/.*\))?$")
        names, counted = pd.Index(parts[0].fillna(""), dtype=object), parts[1]
    markers = _read_map(map_path, names)
    rows = _rows_of(markers, names, name, map_path)
    ranks = {name: at for at, name in enumerate(sorted(set(markers["chrom"]), key=natural_key))}
    places = markers.assign(chrom=markers["chrom"].map(ranks)).iloc[rows]
    order = np.lexsort((rows, places["pos"], places["chrom"]))
    columns = order[rows[order] >= 0]
    variants = markers.iloc[rows[columns]].reset_index(drop=True)
    if counted is not None:
        own, listed = counted.to_numpy(object)[columns], variants[["allele1", "allele2"]].to_numpy()
        other = np.where(listed[:, 0] == own, listed[:, 1], listed[:, 0])
        known = (listed == own[:, None]).any(axis=1) & (listed != ["B", "A"]).any(axis=1)
        variants = variants.assign(allele1=own, allele2=np.where(known, other, "."))
    blocks = spans(len(columns), (1 << 22) // len(matrix.values))
    counts = as_counts(matrix, columns, name, missing)
    whole = not any((counts(columns[span]) % 1 > 0).any() for span in blocks)
    coding, packed = CALLS if whole else DOSAGES, []
    for span in spans(len(columns), (1 << 22) // len(matrix.values)):
        values = np.nan_to_num(counts(columns[span]).T, nan=-1)
        packed.append(coding.pack(coding.encode(values.astype(np.int8) if whole else values)))
    bed = Bed(np.vstack(packed), len(matrix.values), len(columns))
    return Genotypes([bed], _samples(matrix, np.flatnonzero(rows < 0)), variants)


def _rows_of(markers: pd.DataFrame, names: pd.Index, name: Path, map_path: Path) -> np.ndarray:
    """The map's row for each column of the matrix, or -1."""
    ids = respelled(map_path, pd.Index(markers["id"], dtype=object), names, "marker")
    if not ids.isin(names).any() and names.str.fullmatch(r"V?\d+").all():
        if len(ids) != len(names):
            raise ValueError(
                f"{name} has {len(names):,} unnamed columns, and {map_path} {len(ids):,} markers."
            )
        log.info("%s does not name its markers, so they are taken in the map's order.", name)
        return np.arange(len(ids))
    used = np.flatnonzero(ids.isin(names))
    if ids[used].has_duplicates:
        repeated = examples(ids[used][ids[used].duplicated()])
        raise ValueError(f"{map_path} lists {repeated} more than once. Keep one place for each.")
    rows = np.append(used, -1)[ids[used].get_indexer(names)]
    if 2 * len(used) < min(len(names), len(ids)):
        raise ValueError(
            f"{map_path} lacks most columns of {name}: it has {examples(ids)}, and the matrix "
            f"{examples(names[rows < 0])}. If the markers are in rows, give --transposed."
        )
    if len(used) < len(names):
        log.warning(
            "%d column[s] of %s [is|are] not in the map, and not taken for [a marker|markers]: %s.",
            *(len(names) - len(used), name, examples(names[rows < 0])),
        )
    return rows


def _samples(matrix: Matrix, unmapped: np.ndarray) -> pd.DataFrame:
    """With the other columns as text, as a .fam's are."""
    numbers = pd.DataFrame(matrix.values[:, unmapped], columns=matrix.features[unmapped])
    others = pd.concat([matrix.others, numbers], axis=1).astype(object)
    others = others.map(lambda v: v if isinstance(v, str) else f"{v:.17g}".replace("nan", "NA"))
    pedigree = {"pat": "father", "mat": "mother", "sex": "sex"}
    others = others.rename(columns=lambda name: pedigree.get(name.lower(), name))
    samples = pd.concat([matrix.samples, others], axis=1)
    samples = samples.loc[:, ~samples.columns.duplicated()]
    samples.attrs["traits"] = [n for n in others if matrix.is_raw and n.lower() == "phenotype"]
    return samples.reindex(columns=list(dict.fromkeys([*PEDIGREE, *samples])), fill_value="")


def _read_map(path: Path, names: pd.Index) -> pd.DataFrame:
    """As `Genotypes.variants`. Where the alleles are unknown, B is counted and A is the other."""
    table = Table(path, any_blank=True)
    rows = list(table.rows())
    named = any(re.fullmatch(HEADINGS[CHROM], heading_key(cell)) for cell in rows[0].cells)
    if table.width < 3 or len(rows) == named:
        raise ValueError(f"{path} is not a map. That has {_LAYOUTS}.")
    body = np.array([row.cells for row in rows[named:]], object)
    roles, unit = Roles.of(path, "", rows[0].cells if named else None, body), 1.0
    if named:
        unit = _by_heading(roles, names)
    else:
        _by_content(roles, names)
    if absent := [role for role in HEADINGS if role not in roles.places]:
        raise ValueError(f"{path}: no column is clearly the {absent[0]}. A map has {_LAYOUTS}.")
    roles.announce("a map")
    places = [f"{path}, line {row.line}" for row in rows[named:]]
    unit = _unit_of(roles) if unit == 1 else unit
    if unit > 1:
        log.info("%s: the positions are not in bases, and are multiplied by %d.", path, unit)
    bim = [4, 5] * (not named and table.width == 6 and roles.places[POS] == 3)
    alleles = bim or [*roles.headed("alt|a1|allele ?1")[:1], *roles.headed("ref|a2|allele ?2")[:1]]
    counted, other = (roles.cells[at] for at in alleles) if len(alleles) == 2 else "BA"
    if len(alleles) == 2:
        log.info("%s: the matrix is taken to count the allele in column %d.", path, alleles[0] + 1)
    return pd.DataFrame(
        {
            "chrom": list(map(chromosome, roles[CHROM])),
            "id": roles[MARKER],
            "pos": [position(*pair, unit) for pair in zip(roles[POS], places, strict=True)],
            "allele1": counted,
            "allele2": other,
        }
    )


def _naming(roles: Roles, names: pd.Index) -> list[int]:
    """The column that holds most of the matrix's names, if any does."""
    counts = {at: is_known(set(roles.cells[at]), names).sum() for at in roles.cells}
    best = max(counts, key=lambda at: counts[at])
    return [best] * bool(2 * counts[best] >= min(len(names), len(roles.cells[0])))


def _by_heading(roles: Roles, names: pd.Index) -> float:
    """Returns the positions' unit."""
    found = {role: roles.headed(pattern) for role, pattern in HEADINGS.items()}
    if len(found[MARKER]) != 1:
        found[MARKER] = _naming(roles, names) or found[MARKER] or roles.row_names
    scaled = [(at, unit) for pattern, unit in _UNITS.items() for at in roles.headed(pattern)]
    found[POS], unit = (
        (found[POS], 1) if found[POS] or not scaled else ([scaled[0][0]], scaled[0][1])
    )
    roles.places.update({role: places[0] for role, places in found.items() if places})
    return unit


def _by_content(roles: Roles, names: pd.Index) -> None:
    """PLINK's order, or three columns in any: the chromosome's has the fewest values."""
    distinct = {at: len(set(cells)) for at, cells in roles.cells.items()}
    if len(distinct) > 3:
        unplaced = set(roles.cells[3]) <= {"0"}  # it is a genetic map
        plink = {CHROM: 0, MARKER: 1, POS: 2 if unplaced else 3}
        roles.places.update(plink if distinct[0] < distinct[1] else {MARKER: 0, CHROM: 1, POS: 2})
        return
    words = [at for at in distinct if not roles.cells[at][0].replace(".", "").isdecimal()]
    marker = (_naming(roles, names) or sorted(words, key=lambda at: -distinct[at]) or [0])[0]
    chrom, pos = sorted(set(distinct) - {marker}, key=lambda at: (distinct[at], at))
    roles.places.update({MARKER: marker, CHROM: chrom, POS: pos})
