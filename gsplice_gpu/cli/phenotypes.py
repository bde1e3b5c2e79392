"""Find the phenotypes that the flags name, in a table or among the data's own columns."""

from __future__ import annotations

import logging
from contextlib import suppress
from types import SimpleNamespace

import pandas as pd

from ..io.tables.matrix import Matrix
from ..io.tables.roles import find_columns
from ..io.tables.text import examples
from .options import for_each_file
from .sources import Source, aligned

log = logging.getLogger(__name__)


class Phenotypes:
    """`names` are the traits asked for. `usual` is the one to take if none is named."""

    def __init__(
        self, arguments: SimpleNamespace, source: Source, usual: str | None = None
    ) -> None:
        self._source, self._table = source, None
        for path, id_columns in for_each_file(arguments, "pheno", "pheno_id"):
            self._table, self._rows = source.table(path, "PHENO", id_columns)
        if self._table:
            self._place, columns = str(self._table.source.path), list(self._table.cells.columns)
            self._offered = self._table.of_type("PB") or columns
        elif isinstance(source.X, Matrix):
            self._place, columns = source.name, source.own_names
            self._offered = [
                n for n in source.X.others if n.lower() == "phenotype"
            ] * source.X.is_raw
        else:
            self._place, columns = source.name, source.own_names
            self._offered = columns[1:]
        wanted = arguments.pheno_name
        if not wanted:
            self.names = [self._default(usual)]
        elif wanted.lower() in map(str.lower, columns):
            self.names = find_columns([wanted], columns, self._place)
        elif wanted.lower() == "all":
            self.names = self._all(arguments, columns)
        else:
            listed = [name.strip() for name in wanted.split(",") if name.strip()]
            self.names = find_columns(listed or [wanted], columns, self._place)

    def _default(self, usual: str | None) -> str:
        if not self._offered:
            raise ValueError(f"{self._place} names no phenotype. Give --pheno or --pheno-name.")
        if self._table and self._table.named and usual and usual in self._offered:
            return usual
        if self._table and len(self._offered) > 1:
            if self._table.named:
                raise ValueError(
                    f"{self._place} has the columns {examples(self._offered, 12)}: choose one with "
                    "--pheno-name."
                )
            log.info(
                "%s has no header, so its first column of values is the phenotype.", self._place
            )
        return self._offered[0]

    def _all(self, arguments: SimpleNamespace, columns: list[str]) -> list[str]:
        """Every column that is not asked for as a covariate."""
        adjusted = set[str]()
        for flag in ("covar_name", "covar_categorical"):
            for name in getattr(arguments, flag, ()):
                with suppress(ValueError):  # it is in another file
                    adjusted.update(find_columns([name], columns, self._place))
        if not (names := [name for name in self._offered if name not in adjusted]):
            raise ValueError(
                f"--pheno-name all finds no phenotype in {self._place}. Give --pheno, or the names."
            )
        return names

    def only(self, command: str) -> str:
        if len(self.names) > 1:
            raise ValueError(
                f"`gsplice {command}` takes one phenotype, and --pheno-name gives "
                f"{len(self.names)}: {examples(self.names)}."
            )
        return self.names[0]

    def column(self, name: str) -> pd.Series:
        """A value for each sample of X."""
        if self._table:
            return aligned(self._table, self._rows, name)
        return self._source.own_column(name)

    def from_fam(self, name: str) -> bool:
        """Whether it is in a pedigree file's coding."""
        return not self._table and (name in self._offered or not isinstance(self._source.X, Matrix))
