"""Covariates as the model stores them: numbers as they are, text as indicator columns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .roles import warn_of_lookalikes
from .text import examples

MAX_LEVELS = 200


class Covariate(NamedTuple):
    """A text covariate has a column for each of its `levels` but the first."""

    name: str
    levels: tuple[str, ...] | None

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels) - 1


def describe(frame: pd.DataFrame) -> list[Covariate]:
    """The coding of complete training covariates."""
    covariates = []
    for name, column in frame.items():
        levels = None if pd.api.types.is_numeric_dtype(column) else tuple(sorted(column.unique()))
        if levels and len(levels) > min(MAX_LEVELS, max(len(frame) // 2, 2)):
            raise ValueError(
                f"The covariate {name!r} is text with {len(levels)} levels ({examples(levels)}), "
                "too many to adjust for. Write it as numbers, or leave it out with --covar-name."
            )
        warn_of_lookalikes(levels or (), f"The covariate {name!r}")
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
        by_value = {_as_number(level): level for level in levels}
        spelled = {
            cell: cell if cell in levels else by_value.get(_as_number(cell), cell)
            for cell in column.dropna().unique()
        }
        column = column.astype(object).map(spelled)
        if unknown := sorted(set(column.dropna()) - set(levels)):
            raise ValueError(
                f"The covariate {name!r} has the level {examples(unknown)}, which training did not "
                f"have. Its levels were {examples(levels, 10)}."
            )
        values = column.to_numpy(object, na_value=None)
        indicators = values[:, None] == np.array(levels[1:], object)
        blocks.append(np.where(column.isna().to_numpy()[:, None], np.nan, indicators))
    return np.hstack(blocks)
