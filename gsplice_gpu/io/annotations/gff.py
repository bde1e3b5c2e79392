"""Genes from GTF and GFF3 files."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from urllib.parse import unquote

from ..tables.text import format_suffix, open_text

#: Chromosome, start, end, name, the gene's ID, and what tells it from all other genes.
Gene = tuple[str, int, int, str, str, str]
_ATTRIBUTE = re.compile(r'\s*([^\s=;]+)[ =]+(?:"([^"]*)"|([^;]*))\s*;?')
_RECORD = re.compile(r"([^\t]*\t){3}\d+\t\d+\t[^\t]*\t[-+.?]\t[012.]\t.*\w[ =]")
_NAME_KEYS = ("gene_name", "Name", "gene", "gene_id", "ID")
_LONGEST_INTRON = 2_000_000


def is_gff(path: Path) -> bool:
    if format_suffix(path) in (".gtf", ".gff", ".gff3"):
        return True
    with open_text(path) as text:
        return bool(_RECORD.match(next((t for t in text if t.strip() and t[0] != "#"), "")))


def read_genes(path: Path, chromosomes: Collection[str]) -> list[Gene]:
    """The gene records; in a file with none, the extent of each gene's other records.

    RefSeq's accessions become the names that its region records give them, unless they are among
    the data's `chromosomes`.
    """
    genes, names = list[Gene](), dict[str, str]()
    parts = dict[tuple[str, str, str], list[tuple[int, int]]]()
    for line, cells in _records(path):
        kind = cells[2] if len(cells) == 9 else "gene"
        if genes and kind != "region" and not kind.endswith("gene"):
            continue
        if len(cells) < 9 or not (cells[3].isdigit() and cells[4].isdigit()):
            raise ValueError(f"{path}, line {line}: not the 9 columns of a GTF or GFF record.")
        attributes = {key: a or unquote(b).strip() for key, a, b in _ATTRIBUTE.findall(cells[8])}
        chrom, start, end = cells[0], int(cells[3]), int(cells[4])
        name = next(filter(None, map(attributes.get, _NAME_KEYS)), None)
        if kind == "region":
            if chrom not in chromosomes and (own := _chromosome(chrom, attributes)):
                names[chrom] = own
        elif kind.endswith("gene"):
            gene = attributes.get("gene_id") or attributes.get("ID", "")
            key = f"{chrom} {gene or start} {start * (gene == name)}"
            genes.append((chrom, start, end, name or f"{chrom}:{start}-{end}", gene, key))
        elif name and attributes.keys() & {"gene_name", "gene_id", "gene"}:
            name = attributes.get("gene_name") or attributes.get("gene") or name
            parts.setdefault((chrom, name, attributes.get("gene_id", "")), []).append((start, end))
    genes = genes or [
        (chrom, start, end, name, gene, f"{chrom} {gene or name} {start}")
        for (chrom, name, gene), spans in parts.items()
        for start, end in _loci(spans)
    ]
    return [(names.get(gene[0], gene[0]), *gene[1:]) for gene in genes]


def _records(path: Path) -> Iterator[tuple[int, list[str]]]:
    with open_text(path) as text:
        for line, content in enumerate(text, 1):
            if content.startswith("##FASTA"):
                return
            if content.strip() and not content.startswith(("#", "track", "browser")):
                yield line, content.strip().split("\t" if "\t" in content else None, 8)


def _chromosome(accession: str, attributes: dict[str, str]) -> str | None:
    """A patch or an unplaced scaffold also names its chromosome, but has its own coordinates."""
    genome = attributes.get("genome", "chromosome" if accession.startswith("NC_") else "")
    if genome == "mitochondrion":
        return "MT"
    return (
        attributes.get("chromosome") or attributes.get("Name") if genome == "chromosome" else None
    )


def _loci(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """Records further apart than any intron is long are copies of a gene, under one ID."""
    loci = [min(spans)]
    for start, end in sorted(spans):
        if start - loci[-1][1] > _LONGEST_INTRON:
            loci.append((start, end))
        loci[-1] = (loci[-1][0], max(loci[-1][1], end))
    return loci
