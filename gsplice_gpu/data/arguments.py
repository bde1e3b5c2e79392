"""Checks of single arguments."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np


def check_count(name: str, value: Any, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up; got {value!r}.")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def refuse_negative(values: np.ndarray, name: str, kind: str) -> None:
    if len(rows := np.flatnonzero(values < 0)):
        raise ValueError(
            f"{name} has {len(rows)} negative {kind}, the first being {values[rows[0]]:g} at row "
            f"{rows[0]} (counting from 0). Correct or remove those rows."
        )
