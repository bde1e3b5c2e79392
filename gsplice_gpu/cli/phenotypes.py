"""Find the phenotypes that the flags name, in a table or among the data's own columns."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import cast

import numpy as np
import pandas as pd

from ..io.tables.matrix import Matrix
from ..io.tables.numbers import NO_CODES
from ..io.tables.phenotype import (
    Phenotype,
    categories,
    events,
    interpret,
    quantity,
    refuse_codes,
    without_codes,
)
from ..io.tables.roles import find_columns
from ..io.tables.text import examples
from .flags import for_each_file
from .sources import Source, aligned

log = logging.getLogger(__name__)


class Phenotypes:
    """`names` are the traits asked for. `usual` is the one to take if none is named.

    Responses that are fitted together count as one trait.
    """

    def __init__(
        self, arguments: SimpleNamespace, source: Source, usual: str | None = None
    ) -> None:
        self._arguments, self._source, self._table = arguments, source, None
        for path, id_columns in for_each_file(arguments, "pheno", "pheno_id"):
            self._table, self._rows = source.table(path, "PHENO", id_columns)
        if not self._table and source.sample_file:
            self._table, self._rows = source.sample_file
        if self._table:
            self._place, columns = str(self._table.source.path), list(self._table.names)
            self._offered = self._table.of_type("PB") or columns * bool(arguments.pheno)
        elif isinstance(source.X, Matrix):
            self._place, columns = source.name, source.own_names
            own = source.X.others if source.X.is_raw else ()
            self._offered = [name for name in own if name.lower() == "phenotype"]
        else:
            self._place, columns = source.name, source.own_names
            self._offered = source.X.samples.attrs.get("traits", columns[1:])
        beside = {name.lower() for name in (*arguments.event_name, arguments.offset_name or "")}
        self._offered = [name for name in self._offered if name.lower() not in beside]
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
        self._responses, events = tuple(self.names), arguments.event_name
        _check_family(arguments, self.names)
        if arguments.family == "multitask":
            self.names = [",".join(self.names)]
        self._events = dict(zip(self.names, events * len(self.names), strict=False))

    def _default(self, usual: str | None) -> str:
        if not self._offered:
            raise ValueError(f"{self._place} names no phenotype. Give --pheno or --pheno-name.")
        if self._table and self._table.named and usual and usual in self._offered:
            return usual
        if self._table and self._arguments.pheno and len(self._offered) > 1:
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

    def _column(self, name: str, rows: np.ndarray) -> pd.Series:
        table = self._table
        column = aligned(table, self._rows, name) if table else self._source.own_column(name)
        column = column.where(rows)
        if pd.api.types.is_numeric_dtype(column) and column.notna().any():
            log.info("%s runs from %g to %g.", name, column.min(), column.max())
        missing, status = self._source.missing, self._arguments.family in ("auto", "binomial")
        if status and pd.api.types.is_numeric_dtype(column) and NO_CODES not in missing:
            column = without_codes(column)
        refuse_codes(column, name, missing)
        return column

    def read(self, name: str, rows: np.ndarray, classes: Sequence[str] | None = None) -> Phenotype:
        """A trait for each sample of X, and missing outside `rows`. `classes` are a model's."""
        arguments, family = self._arguments, self._arguments.family
        if family == "multitask":
            values = np.column_stack([quantity(self._column(n, rows)) for n in self._responses])
            return Phenotype(name, values, family, None, self._responses)
        column = self._column(name, rows)
        if family == "cox":
            event = column_anywhere(arguments, self._source, self._events[name]).where(rows)
            refuse_codes(event, str(event.name), self._source.missing)
            if event.name == name:
                raise ValueError(f"{name} cannot be both the time and the event indicator.")
            values = np.column_stack([events(event), quantity(column)])
            return Phenotype(name, values, family, None, event=str(event.name))
        if family == "poisson":
            offset = pd.Series(np.zeros(len(column)))
            if arguments.offset_name:
                offset = column_anywhere(arguments, self._source, arguments.offset_name)
            values = np.column_stack([quantity(column), quantity(offset)])
            return Phenotype(name, values, family, None, offset=cast(str | None, offset.name))
        if family == "multinomial":
            return categories(column, classes, arguments.case_label)
        own = name in self._offered or not arguments.matrix
        return interpret(
            column, family, arguments.case_label, classes, from_fam=not self._table and own
        )


def _check_family(arguments: SimpleNamespace, names: list[str]) -> None:
    family, events = arguments.family, arguments.event_name
    if events and family != "cox":
        raise ValueError("--event-name is for a Cox model: give --family cox.")
    if arguments.offset_name and family != "poisson":
        raise ValueError("--offset-name is for a Poisson model: give --family poisson.")
    if family == "cox" and len(events) not in (1, len(names)):
        raise ValueError(
            "A Cox model needs the time as --pheno-name, and the event indicator as --event-name: "
            "one for all the times, or one for each."
        )


class NoSuchColumnError(ValueError, LookupError):
    pass


def column_anywhere(arguments: SimpleNamespace, source: Source, name: str) -> pd.Series:
    """A column of --pheno, or else of --covar, or else of the data."""
    for flag in ("pheno", "covar"):
        for path, id_columns in for_each_file(arguments, flag, f"{flag}_id"):
            table, rows = source.table(path, flag.upper(), id_columns)
            if name.lower() in map(str.lower, table.names):
                return aligned(table, rows, name)
    if name.lower() not in map(str.lower, source.own_names):
        raise NoSuchColumnError(
            f"There is no column {name!r} in --pheno, --covar or {source.name}."
        )
    return source.own_column(name)
