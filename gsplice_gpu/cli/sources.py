"""Open the data that the flags name, and line up phenotypes and covariates with its samples."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..io import Genotypes, read_pgen, read_plink, read_vcf
from ..io.genotypes.plink import PEDIGREE
from ..io.tables.layout import Numbers, find_column
from ..io.tables.matrix import Matrix, read_matrix
from ..io.tables.samples import SampleTable, read_sample_table
from ..io.tables.text import examples

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Source:
    """`features` has a row for each column of X, with at least an id."""

    name: str
    X: Genotypes | Matrix
    features: pd.DataFrame

    @property
    def mapped(self) -> np.ndarray | None:
        """The values, if they are a memory-mapped matrix."""
        values = self.X.values if isinstance(self.X, Matrix) else None
        return values if isinstance(values, np.memmap) else None

    def subset(self, rows: np.ndarray, columns: np.ndarray) -> Any:
        if isinstance(self.X, Genotypes):
            return self.X[rows, columns]
        values = self.X.values[np.ix_(rows, columns)]
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            raise ValueError(
                f"{self.name}: {self.X.features[columns[column]]!r} is missing or infinite for "
                f"sample {np.flatnonzero(rows)[row] + 1}. Impute it, or remove that sample or "
                "feature."
            )
        return values

    def own_column(self, name: str) -> pd.Series:
        """A column of the matrix, or of the .fam or .psam."""
        if isinstance(self.X, Genotypes):
            cells = self.X.samples.drop(columns=PEDIGREE[:-1]).replace({"sex": {"0": "NA"}})
            lines = np.arange(1, len(cells) + 1)
            return SampleTable(Numbers(Path(self.name)), self.X.samples, cells, lines, True).column(
                name
            )
        name = find_column(name, [*self.X.features, *self.X.text], self.name)
        if name in self.X.text:
            return self.X.text[name]
        values = self.X.values[:, self.X.features.get_loc(name)]
        return pd.Series(values, name=name, dtype=float)

    def table(self, path: Path, stem: str) -> tuple[SampleTable, np.ndarray]:
        """A table of samples, and its row for each sample of X."""
        table = read_sample_table(path, stem, needs_ids=bool((self.X.samples["iid"] != "").any()))
        return table, table.rows_for(self.X.samples)


def open_source(arguments: SimpleNamespace) -> Source:
    flags = [flag for flag in ("bfile", "pfile", "vcf", "matrix") if getattr(arguments, flag)]
    if len(flags) != 1:
        raise ValueError("Give one of --bfile, --pfile, --vcf and --matrix.")
    if arguments.matrix:
        matrix = read_matrix(arguments.matrix, transposed=arguments.transposed)
        return Source(str(arguments.matrix), matrix, pd.DataFrame({"id": matrix.features}))
    if arguments.transposed:
        raise ValueError("--transposed describes a --matrix, which is not given.")
    paths = getattr(arguments, flags[0])
    if arguments.bfile:
        X = read_plink(paths)
    else:
        X = (read_pgen if arguments.pfile else read_vcf)(paths, verbose=not arguments.quiet)
    if not X.shape[1]:
        raise ValueError(f"{paths[0]} has no variant with a position.")
    log.info("%s: %d samples and %d variants.", ", ".join(paths), *X.shape)
    return Source(paths[0], X, X.variants)


def _aligned(column: pd.Series, rows: np.ndarray) -> pd.Series:
    return column.reindex(rows).reset_index(drop=True)


def phenotype_column(arguments: SimpleNamespace, source: Source) -> tuple[pd.Series, bool]:
    """The phenotype for each sample of X, and whether it came from a .fam or .psam."""
    name = arguments.pheno_name
    if arguments.pheno:
        table, rows = source.table(arguments.pheno, "PHENO")
        names = list(table.cells.columns)
        if name is None and table.named and len(names) > 1:
            raise ValueError(
                f"{arguments.pheno} has the columns {examples(names, 12)}: choose one with "
                "--pheno-name."
            )
        return _aligned(table.column(name or names[0]), rows), False
    own = source.X.samples.columns[len(PEDIGREE) :]
    if name is None and not len(own):
        raise ValueError(f"{source.name} names no phenotype. Give --pheno or --pheno-name.")
    return source.own_column(name or own[0]), isinstance(source.X, Genotypes)


def covariate_frame(
    path: Path | None, names: list[str], source: Source, phenotype: str | None = None
) -> pd.DataFrame:
    """The covariates for each sample of X: from `path`, or else from the data's own columns."""
    if phenotype and phenotype.lower() in map(str.lower, names):
        raise ValueError(f"{phenotype} is the phenotype, so it cannot be a covariate too.")
    if path is None:
        columns = [source.own_column(name) for name in names]
    else:
        table, rows = source.table(path, "COVAR")
        names = names or [name for name in table.cells.columns if name != phenotype]
        columns = [_aligned(table.column(name), rows) for name in names]
    return pd.DataFrame({c.name: c for c in columns}, index=range(len(source.X.samples)))
