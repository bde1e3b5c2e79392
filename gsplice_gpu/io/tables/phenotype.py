"""Decide how to read a phenotype: as a quantity, as classes, or as events."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data import slips
from .levels import level_key, spellings, truth_of
from .numbers import NO_CODES
from .text import examples

log = logging.getLogger(__name__)

_BARE_ANSWERS = {"yes", "no", "y", "n", "true", "false", "t", "f", "positive", "negative"}


class Phenotype(NamedTuple):
    """`values` are as the family's loss takes them, with NaN where missing.

    Attributes
    ----------
    classes : the labels of the values 0, 1 …, for a trait that has classes.
    responses : the names of several that are fitted together.
    event, offset : the names of those columns, for a Cox and a Poisson model.
    """

    name: str
    values: np.ndarray
    family: str
    classes: tuple[str, ...] | None
    responses: tuple[str, ...] | None = None
    event: str | None = None
    offset: str | None = None

    @property
    def measured(self) -> np.ndarray:
        return ~np.isnan(self.values.reshape(len(self.values), -1)).any(axis=1)

    @property
    def outcomes(self) -> dict[str, np.ndarray]:
        """What is to be explained, by the name of each column."""
        names = self.responses or ((self.event, self.name) if self.event else (self.name,))
        return dict(zip(names, self.values.reshape(len(self.values), -1).T, strict=False))

    @property
    def columns(self) -> list[str]:
        return [*self.outcomes, *filter(None, [self.offset])]

    @property
    def outputs(self) -> tuple[str, ...] | None:
        """The names of its linear predictors, if it has several."""
        return self.classes if self.family == "multinomial" else self.responses


def refuse_codes(column: pd.Series, name: str, missing: Sequence[str]) -> None:
    """Unless `missing`, the value of --missing-values, says that there are no others."""
    if pd.api.types.is_numeric_dtype(column) and NO_CODES not in missing:
        slips.refuse_codes(quantity(column), name)


def quantity(column: pd.Series) -> np.ndarray:
    if not pd.api.types.is_numeric_dtype(column) and column.notna().any():
        raise ValueError(f"{column.name} must hold numbers, but has {examples(column.dropna())}.")
    return column.to_numpy(np.float64, na_value=np.nan)


def events(column: pd.Series) -> np.ndarray:
    """1 for an event and 0 for a censored time. The reading is logged."""
    numeric = pd.api.types.is_numeric_dtype(column)
    column = column if numeric else column.str.lower()
    levels = set(column.dropna())
    words = [{w for w in levels if not numeric and truth_of(w, levels) is t} for t in (True, False)]
    for happened, censored in (({1}, {0}), ({2}, {1})) if numeric else (words,):
        if levels <= happened | censored:
            shown = (f"{level:g}" if numeric else level for level in sorted(levels & happened))
            value = " or ".join(shown) or "no value"
            log.info("%s is read as the event indicator, with %s for an event.", column.name, value)
            # Words such as "dead" say what they mean, whatever the column is called.
            if numeric or levels <= _BARE_ANSWERS:
                slips.refuse_opposite_event(str(column.name), value)
            return np.where(column.isna(), np.nan, column.isin(happened))
    raise ValueError(
        f"The event column {column.name} has the values {examples(sorted(levels))}. Code it as 1 "
        "for an event and 0 for a censored time, or as 2 and 1."
    )


def categories(column: pd.Series, known: Sequence[str] | None, cases: Sequence[str]) -> Phenotype:
    """A trait with several classes: those `known`, or else its own."""
    name, numeric = str(column.name), pd.api.types.is_numeric_dtype(column)
    levels = sorted(column.dropna().unique().tolist())
    if known is None and len(levels) < 3:
        return interpret(column, "binomial", cases, None, from_fam=False)
    own = [f"{level:.15g}" if numeric else level for level in levels]
    classes = tuple(known or own)
    own = [label if label in classes else spellings([*classes, label])[label] for label in own]
    if unknown := [label for label in own if label not in classes]:
        raise ValueError(
            f"{name} has the class {examples(unknown)}, and the model has {examples(classes)}."
        )
    log.info("%s is read as %d classes: %s.", name, len(classes), examples(classes, 10))
    codes = column.map(
        {level: classes.index(label) for level, label in zip(levels, own, strict=True)}
    )
    return Phenotype(name, codes.to_numpy(np.float64), "multinomial", classes)


def without_codes(column: pd.Series) -> pd.Series:
    """A case/control status loses its codes for no answer. Beside 0 and 1, −1 may be a score."""
    codes = slips.answer_codes(quantity(column))
    left = set(column.dropna().unique()) - set(codes) if codes else set()
    if left not in ({0, 1}, {1, 2}) or (codes == [-1] and 0 in left):
        return column
    log.warning(
        "%s is read as case/control, with %s as missing. For a score, use --family gaussian.",
        *(column.name, " and ".join(map(str, codes))),
    )
    return column.mask(column.isin(codes))


def interpret(
    column: pd.Series,
    family: str,
    cases: Sequence[str],
    known: Sequence[str] | None,
    *,
    from_fam: bool,
) -> Phenotype:
    """Read `column` as `family`: "gaussian", "binomial" or "auto". The reading is logged.

    Of two values, one that is among `cases` is the case. A model's `known` two keep their order.
    """
    name, numeric = str(column.name), pd.api.types.is_numeric_dtype(column)
    column = column if numeric else column.str.lower()
    levels = sorted(column.dropna().unique().tolist())
    if levels == [0, 1, 2]:
        # In a .fam this is PLINK's case/control coding. In a table it may as well be a score.
        if family == "binomial" or (family == "auto" and from_fam):
            column, levels, family = column.where(column != 0), [1, 2], "binomial"
            log.info("%s has the values 0, 1 and 2: 0 is read as missing, as by PLINK.", name)
        elif family == "auto":
            raise ValueError(
                f"{name} has the values 0, 1 and 2. For a score, give --family gaussian. For "
                "case/control with 0 as missing, as in PLINK, give --family binomial."
            )
    if len(levels) < 2:
        held = f"is {levels[0]!r} for every sample" if levels else "is missing for every sample"
        raise ValueError(f"The phenotype {name} {held}. Choose one with --pheno and --pheno-name.")
    if numeric and (family == "gaussian" or (family == "auto" and len(levels) > 2)):
        log.info("%s is read as a quantitative trait (--family gaussian).", name)
        return Phenotype(name, column.to_numpy(np.float64), "gaussian", None)
    if len(levels) > 2:
        raise ValueError(
            f"The phenotype {name} has {len(levels)} values ({examples(levels)}), but a "
            "case/control trait has two. Recode it as numbers if it is quantitative, or give "
            "--family multinomial."
        )
    labels = [f"{level:g}" if numeric else level for level in levels]
    if known and not cases and {*map(level_key, labels)} == {level_key(k.lower()) for k in known}:
        cases = known[1:]
    place = _place_of_case(name, labels, cases, numeric)
    control, case = labels[1 - place], labels[place]
    values = np.where(column.isna(), np.nan, column == levels[place])
    family = "gaussian" if family == "gaussian" else "binomial"
    log.info(
        "%s is read as case/control, with %s as control and %s as case (--family %s).",
        name,
        control,
        case,
        family,
    )
    return Phenotype(name, values, family, (control, case))


def _place_of_case(name: str, labels: list[str], cases: Sequence[str], numeric: bool) -> int:
    wanted = {level_key(case.lower()) for case in cases}
    named = [level_key(label) in wanted for label in labels]
    said = [False, True] if numeric else [truth_of(label, labels) for label in labels]
    for answers in (named, said):
        if set(answers) == {False, True}:
            return answers.index(True)
    raise ValueError(
        f"The phenotype {name} has the values {labels[0]!r} and {labels[1]!r}. Say which is the "
        "case, with --case-label."
    )
