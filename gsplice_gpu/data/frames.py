"""Data frames of any library, and their categorical columns as dummies."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .groups import MAX_GROUP_SIZE

#: Of a covariate. Each level is a column of n numbers in every fit.
MOST_LEVELS = 1000
_NUMBER_KINDS = ("floating", "integer", "mixed-integer-float", "decimal")


def as_pandas(X: Any) -> Any:
    """A frame of any library as a pandas one; anything else as it is."""
    if isinstance(X, pd.DataFrame) or not hasattr(type(X), "columns"):
        return X
    import narwhals.stable.v2 as nw

    frame = nw.from_native(X, pass_through=True)
    frame = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
    if not isinstance(frame, nw.DataFrame):
        return X
    kinds = set(frame.schema.values())
    if len(kinds) == 1 and kinds.pop().is_numeric():
        return pd.DataFrame(frame.to_numpy(), columns=frame.columns, copy=False)
    return pd.DataFrame({column.name: _values(column) for column in frame.iter_columns()})


def _values(column: Any) -> Any:
    if column.dtype.is_numeric() or column.dtype.is_temporal():
        return column.to_numpy()
    values = pd.Series(column.to_list(), dtype=object)
    return values.astype("boolean" if column.dtype.is_boolean() else object)


def _is_categorical(column: pd.Series, argument: str) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    kind = pd.api.types.infer_dtype(column)
    if kind in _NUMBER_KINDS or kind == "boolean":
        return False
    where = f"{argument}: column {column.name!r}"
    if kind != "string":
        raise ValueError(f"{where} holds {kind} values, not numbers or categories. Convert it.")
    levels = pd.Series(column.dropna().unique(), dtype=object)
    numbers = pd.to_numeric(levels, errors="coerce")
    if len(levels) > max(len(column) // 2, 2) or 2 * (numbers % 1 > 0).sum() > len(levels):
        raise ValueError(
            f"{where} is text with {len(levels)} values, such as {levels[0]!r}, so it seems to "
            "hold IDs or numbers. Drop it, convert it to numbers, or give it a categorical dtype."
        )
    return True


def numeric_values(frame: pd.DataFrame, argument: str) -> np.ndarray:
    """The values of a frame with no categorical column, without a copy where that is possible."""
    dtypes = frame.dtypes
    if argument == "X" and {getattr(dtype, "fill_value", None) for dtype in dtypes.unique()} == {0}:
        return frame.sparse.to_coo()
    for place in _categorical_places(frame, argument):
        raise ValueError(
            f"{argument}: column {frame.columns[place]!r} holds categories, but held numbers in "
            "training. Convert it."
        )
    first = dtypes.iloc[0] if len(dtypes) else None
    if dtypes.nunique() == 1 and isinstance(first, np.dtype) and first.kind != "O":
        return frame.to_numpy()
    return frame.to_numpy(np.float64, na_value=np.nan)


def _categorical_places(frame: pd.DataFrame, argument: str) -> list[int]:
    others = [dtype for dtype in frame.dtypes.unique() if not pd.api.types.is_numeric_dtype(dtype)]
    places = [at for at, dtype in enumerate(frame.dtypes) if dtype in others] if others else []
    return [at for at in places if _is_categorical(frame.iloc[:, at], argument)]


@dataclass(frozen=True)
class Dummies:
    """A frame's categorical columns: for each one's place, its levels in training.

    Every level has a dummy, so that no fit depends on which is the reference. The level None is
    that of a missing value. One that training lacked gets the others' `shares` there.
    """

    levels: dict[int, list[Any]]
    n_columns: int
    shares: dict[int, np.ndarray] | None = field(default=None, compare=False)

    @staticmethod
    def learn(frame: Any, argument: str) -> Dummies | None:
        """None unless `frame` is a frame with a categorical column."""
        if not isinstance(frame, pd.DataFrame):
            return None
        levels, shares = {}, {}
        for at in _categorical_places(frame, argument):
            column = pd.Categorical(frame.iloc[:, at]).remove_unused_categories()
            levels[at] = column.categories.tolist() + [None] * bool((column.codes < 0).any())
            if len(levels[at]) > (most := MAX_GROUP_SIZE if argument == "X" else MOST_LEVELS):
                raise ValueError(
                    f"{argument}: column {frame.columns[at]!r} has {len(levels[at]):,} levels, and "
                    f"the limit is {most:,}."
                )
            shares[at] = np.bincount(column.codes.astype(int) % len(levels[at])) / len(column)
        return Dummies(levels, frame.shape[1], shares) if levels else None

    @property
    def widths(self) -> np.ndarray:
        return np.array([len(self.levels.get(at, [None])) for at in range(self.n_columns)])

    def names(self, columns: Any) -> list[Any]:
        """A name for each column of the expanded frame: "site=north" for a dummy."""
        return [
            name if at not in self.levels else f"{name}={level}"
            for at, name in enumerate(columns)
            for level in self.levels.get(at, [None])
        ]

    def expand(self, frame: Any, argument: str) -> np.ndarray:
        if not isinstance(frame, pd.DataFrame) or frame.shape[1] != self.n_columns:
            raise ValueError(
                f"{argument} had categorical columns in training, so it must be a data frame with "
                f"the same {self.n_columns} columns."
            )
        starts = np.append(0, np.cumsum(self.widths))
        values = np.zeros((len(frame), starts[-1]))
        plain = np.setdiff1d(np.arange(self.n_columns), list(self.levels))
        numbers = numeric_values(frame.iloc[:, plain], argument)
        values[:, starts[plain]] = numbers.toarray() if hasattr(numbers, "toarray") else numbers
        for at, levels in self.levels.items():
            column = frame.iloc[:, at].astype(object)
            codes = pd.Index([k for k in levels if k is not None], dtype=object).get_indexer(column)
            codes[column.isna().to_numpy() & (None in levels)] = len(levels) - 1
            block = values[:, starts[at] : starts[at + 1]]
            block[codes >= 0, codes[codes >= 0]] = 1
            block[codes < 0] = self.shares[at] if self.shares else 1 / len(levels)
        return values
