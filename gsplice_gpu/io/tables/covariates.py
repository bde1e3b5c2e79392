"""Covariates as the model stores them: numbers as they are, text as indicator columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.frames import MOST_LEVELS
from .levels import spellings
from .text import examples


class Covariate(NamedTuple):
    """A text covariate has a column for each of its `levels` but the first.

    The level None, which only a fit from Python has, is that of a missing value.
    """

    name: str
    levels: tuple[Any, ...] | None

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels) - 1


def describe(frame: pd.DataFrame) -> list[Covariate]:
    """The coding of complete training covariates."""
    covariates = []
    for name, column in frame.items():
        levels = None if pd.api.types.is_numeric_dtype(column) else tuple(sorted(column.unique()))
        if levels and len(levels) > min(MOST_LEVELS, max(len(frame) // 2, 2)):
            raise ValueError(
                f"The covariate {name!r} is text with {len(levels)} levels ({examples(levels)}), "
                f"too many to adjust for: the limit is {MOST_LEVELS:,}, or half the samples. If "
                "it is a quantity, write it as numbers. --covar-name can leave it out."
            )
        covariates.append(Covariate(str(name), levels))
    return covariates


def _as_number(level: str) -> float | str:
    """So that 01, 1 and 1.0 can stand for one another, where training had only one of them."""
    try:
        return level if "_" in level else float(level)
    except (TypeError, ValueError):
        return level


def encode(covariates: Sequence[Covariate], frame: pd.DataFrame) -> np.ndarray:
    """The numeric columns, with NaN in the rows where a covariate is missing."""
    blocks = [np.zeros((len(frame), 0))]
    for name, levels in covariates:
        if name not in frame:
            raise ValueError(f"The model needs the covariate {name!r}.")
        column = frame[name]
        if levels is None:
            if not pd.api.types.is_numeric_dtype(column) and column.notna().any():
                raise ValueError(f"The covariate {name!r} was numeric in training, but is text.")
            blocks.append(column.to_numpy(np.float64, na_value=np.nan)[:, None])
            continue
        if pd.api.types.is_numeric_dtype(column):  # only the levels that look like numbers occur
            column = column.map("{:.15g}".format, na_action="ignore")
        named, cells = [level for level in levels if level is not None], column.dropna().unique()
        by_value, alike = {_as_number(k): k for k in named}, spellings([*named, *map(str, cells)])
        spelled = {
            cell: cell if cell in levels else by_value.get(_as_number(cell), alike[str(cell)])
            for cell in cells
        }
        column = column.astype(object).map(spelled)
        if unknown := sorted(set(column.dropna()) - set(levels)):
            raise ValueError(
                f"The covariate {name!r} has the level {examples(unknown)}, which training did not "
                f"have. Its levels were {examples(levels, 10)}."
            )
        values = column.to_numpy(object, na_value=None)
        indicators = values[:, None] == np.array(levels[1:], object)
        gaps = column.isna().to_numpy() & (None not in levels)
        blocks.append(np.where(gaps[:, None], np.nan, indicators))
    return np.hstack(blocks)
