"""Decide how to read a phenotype: as a quantity, or as cases and controls."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd

from .text import examples

log = logging.getLogger(__name__)

_CASE_WORDS = {"case", "cases", "affected", "yes", "y", "true", "positive", "disease", "sick"}
_CONTROL_WORDS = {
    "control",
    "controls",
    "ctrl",
    "unaffected",
    "no",
    "n",
    "false",
    "negative",
    "healthy",
    "normal",
}


class Phenotype(NamedTuple):
    """`values` has NaN where missing. `classes` names its 0 and its 1, for a binary trait."""

    name: str
    values: np.ndarray
    family: str
    classes: tuple[str, str] | None


def interpret(column: pd.Series, family: str, *, from_fam: bool) -> Phenotype:
    """Read `column` as `family`: "gaussian", "binomial" or "auto". The reading is logged."""
    name, numeric = str(column.name), pd.api.types.is_numeric_dtype(column)
    column = column if numeric else column.str.lower()
    levels = sorted(column.dropna().unique().tolist())
    if levels == [0, 1, 2]:
        # In a .fam this is PLINK's case/control coding. In a table it may as well be a score.
        if family == "binomial" or (family == "auto" and from_fam):
            column, levels, family = column.where(column != 0), [1, 2], "binomial"
            log.warning(
                "%s has the values 0, 1 and 2: 0 is read as missing, as by PLINK. For a score, use "
                "--family gaussian.",
                name,
            )
        elif family == "auto":
            log.warning(
                "%s has the values 0, 1 and 2 and is read as a score. For case/control with 0 as "
                "missing, use --family binomial.",
                name,
            )
    if levels == [0, 1] and from_fam:
        log.warning(
            "%s has the values 0 and 1, so 0 is read as control. plink2 would read it as missing, "
            "unless given --1.",
            name,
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
            "case/control trait has two. Recode it, as numbers if it is quantitative."
        )
    if levels[0] in _CASE_WORDS or levels[1] in _CONTROL_WORDS:
        levels.reverse()
    control, case = (f"{level:g}" if numeric else level for level in levels)
    values = np.where(column.isna(), np.nan, column == levels[1])
    family = "gaussian" if family == "gaussian" else "binomial"
    log.info(
        "%s is read as case/control, with %s as control and %s as case (--family %s).",
        name,
        control,
        case,
        family,
    )
    return Phenotype(name, values, family, (control, case))
