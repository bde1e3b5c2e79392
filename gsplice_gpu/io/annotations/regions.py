"""Genomic regions from UCSC BED, PLINK range and GTF/GFF3 files."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pandas as pd

from ..tables.layout import Table
from ..tables.text import open_text

log = logging.getLogger(__name__)

Region = tuple[str, int, int, str]
_ATTRIBUTE = re.compile(r'\s*([^\s=;]+)[ =]+(?:"([^"]*)"|([^;]*))\s*;?')
_NAME_KEYS = ("gene_name", "Name", "gene", "gene_id", "ID")


def format_suffix(path: Path) -> str:
    """The extension that names the format, under any that names the compression."""
    return Path(re.sub(r"\.(b?gz|bz2|xz)$", "", path.name.lower())).suffix


def read_regions(path: Path) -> pd.DataFrame:
    """The columns chrom, start, end and name, counting from 1 with both ends included."""
    if format_suffix(path) in (".gtf", ".gff", ".gff3"):
        kind, regions = "GTF/GFF genes", _genes(path)
    elif format_suffix(path) == ".bed":
        kind, regions = "UCSC BED (0-based, end excluded)", list(_ranges(path, 1))
    else:
        kind, regions = "PLINK ranges (1-based, end included)", list(_ranges(path, 0))
    if not regions:
        raise ValueError(f"{path} holds no regions when read as {kind}.")
    log.info("%s: %d regions, read as %s.", path, len(regions), kind)
    return pd.DataFrame(regions, columns=["chrom", "start", "end", "name"])


def _position(cell: str) -> int | None:
    if re.fullmatch(r"\d{1,3}(,\d{3})+|\d+|\d+\.0{1,2}|\d(\.\d+)?e\+?\d\d?", cell):
        return round(float(cell.replace(",", "")))
    return None


def _ranges(path: Path, shift: int) -> Iterator[Region]:
    started = False
    for line, cells in Table(path, any_blank=True).ragged_rows():
        if re.match(r"#|(track|browser)\b", cells[0]):
            continue
        chrom, first, last, name = [*cells, "", "", ""][:4]
        start, end = _position(first), _position(last)
        if start is None and end is None and not started:
            continue  # a title or a header
        if start is None or end is None or end < start:
            raise ValueError(
                f"{path}, line {line}: expected a chromosome, a start, an end no smaller and a "
                f"name; got {' '.join(cells[:4])!r}."
            )
        started = True
        unnamed = name in ("", ".")
        yield chrom, start + shift, end, f"{chrom}:{start + shift}-{end}" if unnamed else name


def _genes(path: Path) -> list[Region]:
    """The gene records; in a file with none, the extent of each gene's other records."""
    genes, extents = list[Region](), dict[tuple[str, str], tuple[int, int]]()
    with open_text(path) as text:
        for line, content in enumerate(text, 1):
            if content.startswith("##FASTA"):
                break
            if content.startswith(("#", "track", "browser")) or not content.strip():
                continue
            cells = content.strip().split("\t" if "\t" in content else None, 8)
            is_gene = len(cells) == 9 and cells[2].endswith("gene")
            if genes and len(cells) == 9 and not is_gene:
                continue
            if len(cells) < 9 or not (cells[3].isdigit() and cells[4].isdigit()):
                raise ValueError(f"{path}, line {line}: not the 9 columns of a GTF or GFF record.")
            attributes = {key: a or unquote(b) for key, a, b in _ATTRIBUTE.findall(cells[8])}
            chrom, start, end = cells[0], int(cells[3]), int(cells[4])
            name = next(filter(None, map(attributes.get, _NAME_KEYS)), None)
            if is_gene:
                genes.append((chrom, start, end, name or f"{chrom}:{start}-{end}"))
            elif name and attributes.keys() & {"gene_name", "gene_id", "gene"}:
                low, high = extents.get((chrom, name), (start, end))
                extents[chrom, name] = (min(low, start), max(high, end))
    return genes or [(chrom, *extent, name) for (chrom, name), extent in extents.items()]
