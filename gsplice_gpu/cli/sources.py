"""Open the data that the flags name, and line up tables with its samples."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ..data.wording import Log
from ..designs.genotypes import some_calls
from ..io import Genotypes, read_bgen, read_hapmap, read_pgen, read_plink, read_vcf
from ..io.genotypes.marker_map import as_genotypes
from ..io.genotypes.plink import PEDIGREE
from ..io.tables.allele_counts import with_missing_calls
from ..io.tables.matrix import Matrix, read_matrix
from ..io.tables.numbers import Numbers
from ..io.tables.roles import find_column
from ..io.tables.samples import Samples, SampleTable, read_oxford, read_sample_table
from ..io.weights import occurrences
from .flags import for_each_file

log = Log(__name__)

_MANY_MISSING = 0.1
_SOURCES = ("bfile", "pfile", "vcf", "bgen", "hapmap", "matrix")


@dataclass(frozen=True)
class Source:
    """`features` has a row for each column of X, with at least an id.

    `missing` has further codes for a missing phenotype or covariate.
    """

    name: str
    X: Genotypes | Matrix
    features: pd.DataFrame
    missing: Sequence[str]
    _tables: dict[Hashable, tuple[SampleTable, np.ndarray]] = field(default_factory=dict)

    @property
    def mapped(self) -> np.ndarray | None:
        """The values, if they are a memory-mapped matrix."""
        values = self.X.values if isinstance(self.X, Matrix) else None
        return values if isinstance(values, np.memmap) else None

    def with_variants(self, wanted: np.ndarray) -> Source:
        if wanted.all() or not isinstance(self.X, Genotypes):
            return self
        features = self.features[wanted].reset_index(drop=True)
        return replace(self, X=self.X[:, wanted], features=features)

    def subset(self, rows: np.ndarray, columns: np.ndarray) -> Any:
        if isinstance(self.X, Genotypes):
            return self.X[rows, columns]
        values = self.X.values[np.ix_(rows, columns)]
        if self.X.has_counts and (gaps := np.isnan(values)).any():
            log.info(
                "%d missing call[ takes its variant's mean|s take their variants' means].",
                gaps.sum(),
            )
            _warn_of_missing_calls(self.name, float(gaps.mean()))
            means = np.nansum(values, axis=0) / np.maximum((~gaps).sum(axis=0), 1)
            values = np.where(gaps, means, values)
        if not np.isfinite(values).all():
            row, column = np.argwhere(~np.isfinite(values))[0]
            row, column = np.flatnonzero(rows)[row], columns[column]
            raise ValueError(
                f"{self.name}, {self.X.locate(row, column)}: {self.X.features[column]!r} is "
                f"missing or infinite for sample {row + 1}. Impute it, or remove that sample or "
                "feature."
            )
        return values

    @cached_property
    def sample_file(self) -> tuple[SampleTable, np.ndarray] | None:
        """A BGEN's own .sample file, as `table` would give it."""
        if (name := self.X.samples.attrs.get("sample_file")) is None:
            return None
        table = replace(read_oxford(Path(name)), missing=self.missing)
        whole = len(table.ids) == len(self.X.samples)
        return table, np.arange(len(table.ids)) if whole else table.join(Samples(self.X.samples))

    @cached_property
    def own_names(self) -> list[str]:
        """The columns of the matrix, or of the .fam, .psam or .sample."""
        if self.sample_file:
            return list(self.sample_file[0].names)
        if isinstance(self.X, Genotypes):
            return list(self.X.samples.columns[len(PEDIGREE) - 1 :])
        return [*self.X.features, *self.X.others]

    def own_column(
        self, name: str, *, categorical: bool = False, levels: Collection[str] = ()
    ) -> pd.Series:
        if self.sample_file:
            return aligned(*self.sample_file, name, categorical=categorical, levels=levels)
        if isinstance(self.X, Genotypes):
            name = find_column(name, self.own_names, self.name)
            own = self.X.samples[[name]].replace({"sex": {"0": "NA"}}).fillna("NA").astype(str)
            cells, lines = own.to_numpy(object), np.arange(1, len(own) + 1)[:, None]
            numbers, missing = Numbers(Path(self.name)), self.missing
            table = SampleTable(
                numbers, self.X.samples, [name], cells, lines, True, missing=missing
            )
            return table.column(name, categorical=categorical, levels=levels)
        name = find_column(name, self.own_names, self.name)
        if name in self.X.others:
            column = self.X.others[name]
        else:
            place = self.X.features.get_loc(name)
            column = pd.Series(self.X.values[:, place], name=name, dtype=float)
            if np.isinf(column).any():
                where = self.X.locate(int(np.isinf(column).argmax()), place)
                raise ValueError(f"{self.name}, {where}: the value is infinite. Write NA instead.")
        if self.missing:
            cells = column.astype(str).to_numpy(object, na_value="NA")
            column = column.mask(Numbers(Path(self.name)).among(cells, self.missing))
        if categorical and column.dtype != object:
            return column.map("{:.15g}".format, na_action="ignore").astype(object)
        return column

    def table(
        self, path: Path, stem: str, id_columns: Sequence[str], first: int = 1
    ) -> tuple[SampleTable, np.ndarray]:
        """A table of samples, and its row for each sample of X. It is read once."""
        if (key := (path, stem, tuple(id_columns), first)) in self._tables:
            return self._tables[key]
        samples = self.X.identities if isinstance(self.X, Matrix) else Samples(self.X.samples)
        table = read_sample_table(path, stem, samples, id_columns, first)
        table = replace(table, missing=self.missing)
        if isinstance(self.X, Matrix) and table.alias is None and not samples.named:
            _refuse_hidden_ids(self.X, self.name, table)
        return self._tables.setdefault(key, (table, table.join(samples)))


def _refuse_hidden_ids(matrix: Matrix, name: str, table: SampleTable) -> None:
    """Row order must not pair two files that list the same numbers in different orders."""
    for heading in pd.Index(table.names).intersection(matrix.features):
        ours = matrix.values[:, matrix.features.get_loc(heading)]
        theirs = pd.to_numeric(table.text(heading), errors="coerce")
        if len(set(ours) & set(theirs)) == len(ours) and not np.array_equal(ours, theirs):
            raise ValueError(
                f"{name} has no sample IDs, but its column {heading!r} is in {table.source.path} "
                f"too, in another order. To join on it, give --matrix-id {heading}."
            )


def _warn_of_missing_calls(name: str, share: float) -> None:
    if share > _MANY_MISSING:
        log.warning(
            "%s: about %.0f%% of the calls are missing. They take their variants' means, which "
            "weakens every effect.",
            *(name, 100 * share),
        )


def open_source(arguments: SimpleNamespace) -> Source:
    flags = [flag for flag in _SOURCES if getattr(arguments, flag)]
    if len(flags) != 1:
        raise ValueError("Give one of --bfile, --pfile, --vcf, --bgen, --hapmap and --matrix.")
    if arguments.dosages and flags[0] in ("bfile", "hapmap", "matrix"):
        raise ValueError(f"--dosages reads them from --pfile or --vcf; --{flags[0]} has none.")
    if arguments.dosages is False and arguments.bgen:
        raise ValueError("--no-dosages reads hard calls, and a BGEN file holds none.")
    if arguments.sample and not arguments.bgen:
        raise ValueError("--sample lists the samples of --bgen, which is not given.")
    for flag in ("transposed", "map"):
        if getattr(arguments, flag) and not arguments.matrix:
            raise ValueError(f"--{flag} describes a --matrix, which is not given.")
    paths, missing = getattr(arguments, flags[0]), arguments.missing_values
    how = {"verbose": not arguments.quiet, "cache": arguments.cache}
    if matrices := list(for_each_file(arguments, "matrix", "matrix_id")):
        (path, id_columns), paths = matrices[0], [str(paths)]
        matrix = read_matrix(path, transposed=arguments.transposed, id_columns=id_columns)
        if not arguments.map:
            features = pd.DataFrame({"id": matrix.features})
            return Source(str(path), with_missing_calls(matrix, path, missing), features, missing)
        X = as_genotypes(matrix, path, arguments.map, missing)
    elif arguments.bfile:
        X = read_plink(paths)
    elif arguments.hapmap:
        X = read_hapmap(paths, **how)
    elif arguments.bgen:
        X = read_bgen(paths, sample=arguments.sample or None, **how)
        log.info("The dosages count each variant's second allele.")
    else:
        how |= {"dosages": arguments.dosages, "keep_failed": arguments.keep_failed}
        X = (read_pgen if arguments.pfile else read_vcf)(paths, **how)
    if not X.shape[1]:
        raise ValueError(f"{paths[0]} has no variant with a position.")
    log.info("%s: %d sample[s] and %d variant[s].", ", ".join(paths), *X.shape)
    _warn_of_missing_calls(paths[0], float(np.isnan(some_calls(X)).mean()))
    # Identical rows are numbered before any filter, as `predict` will see them.
    features = X.variants.assign(occurrence=occurrences(X.variants))
    return Source(paths[0], X, features, missing)


def aligned(table: SampleTable, rows: np.ndarray, name: str, **how: Any) -> pd.Series:
    """A table's column, for each sample of X."""
    return table.column(name, **how).reindex(rows).reset_index(drop=True)
