"""Read a table of summary statistics, or a GWAS-VCF, into the columns that have a role."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.wording import Log, for_user
from ..tables.layout import Block, Table
from ..tables.text import examples, open_text
from .headings import TEXT, key, roles_of
from .tidying import Sizes, tidied

log = Log(__name__)

_VCF = ["chrom", "pos", "id", "ref", "alt", "qual", "filter", "info", "format"]


def read_sumstats(
    path: str | os.PathLike[str],
    *,
    n: float | None = None,
    cases: float | None = None,
    controls: float | None = None,
    columns: Mapping[str, str] | None = None,
    trait: str | None = None,
) -> pd.DataFrame:
    """Read the summary statistics of a GWAS, for `GroupSplicingRegressor.fit_summary`.

    Parameters
    ----------
    path : str or Path
        A table as the usual programs and catalogues write it, or a GWAS-VCF; compressed or not.
    n, cases, controls : float, optional
        The sample size, or the two counts, if the file does not have them.
    columns : mapping, optional
        Headings that are not recognised, by role, such as ``{"effect_allele": "ALT"}``.
    trait : str, optional
        Which of a GWAS-VCF's traits to read.

    Returns
    -------
    DataFrame
        With id, chrom, pos, effect_allele, other_allele, z, se, n and frequency. For cases and
        controls, se is of the log odds ratio and n is the effective size.

    Examples
    --------
    >>> io.read_sumstats("gsplice-demo/demo.sumstats.tsv").columns[:6].tolist()
    ['id', 'chrom', 'pos', 'effect_allele', 'other_allele', 'z']
    """
    sizes, table = Sizes.checked(n, cases, controls), Table(path := Path(path), any_blank=True)
    blocks = table.blocks()
    first = next(blocks)
    headings, blocks = (
        first.cells[0].tolist(),
        chain([Block(first.lines[1:], first.cells[1:])], blocks),
    )
    blocks = (block for block in blocks if len(block.lines))
    if list(map(key, headings[: len(_VCF)])) == _VCF:
        headings, blocks = _of_a_vcf(path, headings, blocks, trait)
    roles = roles_of(headings, columns or {}, str(path))
    log.info(
        "%s: %s.", path, ", ".join(f"{role} is {headings[at]}" for role, at in roles.places.items())
    )
    wanted = roles.places | {f"other{k}": at for k, at in enumerate(roles.others)}
    parts = [
        {role: _values(table, block, role, at, headings[at]) for role, at in wanted.items()}
        for block in blocks
    ]
    if not parts:
        raise ValueError(f"{path} has headings and no rows.")
    found = {role: np.concatenate([part.pop(role) for part in parts]) for role in wanted}
    return tidied(
        found, sizes, Sizes(None, *roles.totals) if roles.totals else _stated(path), str(path)
    )


def _values(table: Table, block: Block, role: str, at: int, heading: str) -> np.ndarray:
    """A p-value comes as its logarithm, since a float may not hold it."""
    cells = block.cells[:, at]
    if role in TEXT or role.startswith("other"):
        return cells.astype(object)
    if (values := table.plain_numbers(cells)) is None:
        rows = zip(block.lines.tolist(), cells.tolist(), strict=True)
        values = np.array([table.one_number(line, heading, cell) for line, cell in rows])
    if role != "p":
        return values
    logs = np.log10(np.where(values > 0, values, np.nan))
    for row in np.flatnonzero(values < 1e-300).tolist():
        digits, _, exponent = str(cells[row]).lower().partition("e")
        if exponent and (mantissa := table.number(digits) or 0) > 0:
            logs[row] = np.log10(mantissa) + int(exponent)
    return logs


def _of_a_vcf(
    path: Path, headings: list[str], blocks: Iterator[Block], trait: str | None
) -> tuple[list[str], Iterator[Block]]:
    """As a table with a column for each FORMAT field of one trait."""
    traits = headings[len(_VCF) :]
    if trait not in traits and len(traits) != 1:
        raise ValueError(
            f"{path} has {len(traits)} traits: {examples(traits)}. Name one with "
            f"{for_user('`trait`', '--pheno-name')}."
        )
    at, fields = (
        len(_VCF) + (traits.index(trait) if trait in traits else 0),
        ["ES", "SE", "LP", "AF", "SS", "NC", "EZ"],
    )

    def spread(block: Block) -> Block:
        cells = np.full((len(block.lines), len(fields)), ".", block.cells.dtype)
        for names in np.unique(formats := block.cells[:, len(_VCF) - 1]).tolist():
            rest = block.cells[rows := formats == names, at]
            for name in names.split(":"):
                own, _, rest = np.strings.partition(rest, np.array(":", rest.dtype))
                if name in fields:
                    cells[rows, fields.index(name)] = own
        return Block(block.lines, np.hstack([block.cells[:, :5], cells]))

    return [*headings[:5], *fields[:-2], "cases", "z"], map(spread, blocks)


def _stated(path: Path) -> Sizes:
    """By a GWAS-SSF's metadata file, or a GWAS-VCF's header."""
    with open_text(path) as text:
        lines = "".join(
            line for line, _ in zip(text, range(1000), strict=False) if line.startswith("##SAMPLE")
        )
    for beside in {f"{path}-meta.yaml", f"{path.with_suffix('')}-meta.yaml"}:
        if Path(beside).is_file():
            with open_text(Path(beside)) as text:
                lines = text.read()

    def total(names: str) -> float | None:
        return sum(map(float, re.findall(rf"\b(?:{names})\s*[:=]\s*['\"]?(\d+)", lines))) or None

    cases, controls = total("case_count|TotalCases"), total("control_count|TotalControls")
    if lines.count("##SAMPLE") > 1:  # they are of several traits
        return Sizes(None, None, None)
    return (
        Sizes(None, cases, controls)
        if cases and controls
        else Sizes(total("sample_size") or controls, None, None)
    )
