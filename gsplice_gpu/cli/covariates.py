"""Gather the covariates that the flags name, from files or from the data's own columns."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..io.tables.numbers import NotANumberError
from ..io.tables.phenotype import refuse_codes
from ..io.tables.roles import find_column, find_columns, heading_key
from ..io.tables.samples import SampleTable
from ..io.tables.text import examples
from .flags import for_each_file
from .sources import Source, aligned

log = logging.getLogger(__name__)

_CATEGORY = re.compile(
    r"(\w+ )*(batch|site|cent(er|re)|plate|cohort|array|chip|cage|family|flowcell|lane|hospital"
    r"|clinic|study|region|location|herd|breed|ethnicity|race|block|rep(licate)?|trial|farm|flock"
    r"|env(ironment)?|field|tank|pen|sire|dam|lab|run|platform|scanner|operator|technician|country"
    r"|village|population|strain|code)( ?(code|no|nr|num(ber)?|\d))?|.+ id"
)


class _Offer(NamedTuple):
    """The columns of one file: all, those used by default, and those known to be categories."""

    place: str
    names: list[str]
    usual: list[str]
    discrete: list[str]
    read: Callable[..., pd.Series]


def _of_table(table: SampleTable, rows: np.ndarray) -> _Offer:
    names = list(table.names)
    discrete = [name for name in names if table.types.get(name) == "D"]
    read = partial(aligned, table, rows)
    return _Offer(str(table.source.path), names, table.of_type("CD"), discrete, read)


def _offers(arguments: SimpleNamespace, source: Source, wanted: Collection[str]) -> list[_Offer]:
    """The files of --covar, or else the data's own columns.

    If those lack some of the names `wanted`, the data's own and then --pheno are searched too.
    """
    offers, first = [], 1
    for path, id_columns in for_each_file(arguments, "covar", "covar_id"):
        table, rows = source.table(path, "COVAR", id_columns, first)
        first += 0 if table.named else len(table.names)
        offers.append(_of_table(table, rows))
    own = _Offer(source.name, source.own_names, [], [], source.own_column)
    spare = [_of_table(*source.sample_file) if source.sample_file else own]
    for path, id_columns in for_each_file(arguments, "pheno", "pheno_id"):
        spare.append(_of_table(*source.table(path, "PHENO", id_columns)))
    for offer in spare:
        names, place = _all_names(offers)
        with suppress(ValueError):
            if find_columns(wanted, names, place) or offers:
                break
        taken = set(map(str.lower, names))
        new = [name for name in offer.names if name.lower() not in taken]
        offers.append(offer._replace(names=new, usual=[]))
    return offers


def _read(offers: Sequence[_Offer], name: str, **how: object) -> pd.Series:
    """One covariate. Files that share its name must agree on it."""
    holders = [offer for offer in offers if name in offer.names]
    try:
        first, *others = (offer.read(name, **how) for offer in holders)
    except NotANumberError as error:
        raise ValueError(f"{error} For categories, give --covar-categorical {name}.") from None
    if not all(map(first.equals, others)):
        raise ValueError(
            f"{' and '.join(offer.place for offer in holders)} each have a column {name!r}, with "
            "different values. Rename or remove one."
        )
    if first.isna().all():
        raise ValueError(
            f"{holders[0].place}: the covariate {name!r} has no value for any sample. Remove it, "
            "or choose the others with --covar-name."
        )
    return first


def _all_names(offers: Sequence[_Offer]) -> tuple[list[str], str]:
    names = list(dict.fromkeys(name for offer in offers for name in offer.names))
    return names, " with ".join(offer.place for offer in offers)


class CovariateFiles:
    """The covariates for each sample of X, as numbers or text. Each column is read once."""

    def __init__(self, arguments: SimpleNamespace, source: Source) -> None:
        self._asked, self._data = arguments.covar_name, source.name
        self._missing = source.missing
        self._offers = _offers(arguments, source, [*self._asked, *arguments.covar_categorical])
        self._index, self._columns = range(len(source.X.samples)), dict[str, pd.Series]()
        names, place = _all_names(self._offers)
        categorical = find_columns(arguments.covar_categorical, names, place)
        usual = [name for offer in self._offers for name in offer.usual]
        offset = (arguments.offset_name or "").lower()
        chosen = find_columns(self._asked, names, place) or [
            n for n in usual if n.lower() != offset
        ]
        self._chosen = list(dict.fromkeys([*chosen, *categorical]))
        self._categorical = categorical + [n for offer in self._offers for n in offer.discrete]
        if (
            arguments.covar
            and not self._asked
            and (spare := [n for n in names if n not in self._chosen])
        ):
            log.info("Not used as covariates: %s.", examples(spare))

    def for_trait(self, own: Collection[str]) -> pd.DataFrame:
        """`own` are the trait's columns."""
        for name in own:
            if name.lower() in map(str.lower, self._asked):
                raise ValueError(f"{name} is the phenotype, so it cannot be a covariate too.")
            if name in self._chosen:
                log.warning("%s is the phenotype, so it is left out of the covariates.", name)
        return self.frame([name for name in self._chosen if name not in own])

    def of_the_data(self, names: Sequence[str]) -> list[str]:
        """Those of `names` that are the matrix's own columns."""
        own = {name for offer in self._offers if offer.place == self._data for name in offer.names}
        return [name for name in names if name in own]

    def read_all_but(self, traits: Collection[str]) -> None:
        """Meet the faults that every trait would."""
        self.frame([name for name in self._chosen if name not in traits])

    def frame(self, names: Sequence[str]) -> pd.DataFrame:
        for name in names:
            if name not in self._columns:
                self._columns[name] = self._column(name)
        return pd.DataFrame({name: self._columns[name] for name in names}, index=self._index)

    def _column(self, name: str) -> pd.Series:
        column = _read(self._offers, name, categorical=name in self._categorical)
        coded = column.dtype != object and _CATEGORY.fullmatch(heading_key(name))
        if coded and (column.dropna() % 1 == 0).all() and column.nunique() > 2:
            log.info("The covariate %s is read as categories, by its name.", name)
            return _read(self._offers, name, categorical=True)
        refuse_codes(column, f"The covariate {name}", self._missing)
        return column


def for_prediction(
    arguments: SimpleNamespace,
    source: Source,
    levels: Mapping[str, Collection[str] | None],
    needed: bool,
    optional: bool,
) -> pd.DataFrame | None:
    """A model's covariates for each sample of X. `levels` is None for one that is a number.

    `needed` says that --covar may be there for an offset. If they are `optional`, it is None where
    --covar is not given and no other file has them.
    """
    if arguments.covar and not levels and not needed:
        log.warning("The model has no covariates, so --covar is not used.")
    offers = _offers(arguments, source, levels) if levels else []
    names, place = _all_names(offers)
    if not arguments.covar and not set(map(str.lower, levels)) <= set(map(str.lower, names)):
        if optional:
            return None
        raise ValueError(f"The model needs the covariates {', '.join(levels)}: give --covar.")
    columns = {
        name: _read(
            offers, find_column(name, names, place), categorical=bool(own), levels=own or ()
        )
        for name, own in levels.items()
    }
    for name, column in columns.items():
        refuse_codes(column, f"The covariate {name}", source.missing)
    return pd.DataFrame(columns, index=range(len(source.X.samples)))
