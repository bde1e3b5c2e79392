"""A model file's tables as JSON: a record for each row, or for many rows a list for each field."""

from __future__ import annotations

import json
from array import array
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .tables.text import open_bytes


def parsed(path: Path) -> Any:
    """The document, with its features by field: a million dicts would take 1 GB."""
    fields, values, weights, background = list[str](), list[Any](), list[Any](), array("d")
    widths = dict[int, str]()  # a feature that has each number of weights
    row: Any = None

    def gathered(entry: dict[str, Any]) -> Any:
        nonlocal row
        if "id" not in entry or type(entry["id"]) is list or "weights" not in entry:
            return entry
        if not fields:
            fields.extend(name for name in entry if name not in ("weights", "background"))
            row = itemgetter(*fields)
        values.extend(row(entry))
        weights.extend(own := entry["weights"])
        widths[len(own)] = entry["id"]
        if "background" in entry:
            background.fromlist(entry["background"])
        return None

    with open_bytes(path, lines=False) as stream:
        document = json.loads(stream.read(), object_hook=gathered)  # which frees the bytes
    if fields and isinstance(document, dict):
        features = {name: values[at :: len(fields)] for at, name in enumerate(fields)}
        lists = {"weights": weights, "background": background, "widths": widths}
        document["features"] = features | lists
    return document


def _columns(table: pd.DataFrame) -> dict[Any, list[Any]]:
    def cells(column: pd.Series) -> list[Any]:
        values = column.astype(object).where(column.notna(), None).tolist()
        if column.dtype != object:
            return values
        return [value.item() if isinstance(value, np.generic) else value for value in values]

    return {name: cells(column) for name, column in table.items()}


def by_field(features: pd.DataFrame) -> dict[str, list[Any]]:
    """The features' weights are then end to end in one list."""
    fields = _columns(features)
    for name in {"weights", "background"} & set(fields):
        fields[name] = [weight for own in fields[name] for weight in own]
    return fields


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    rows = zip(*_columns(table).values(), strict=True)
    names = list(table)
    return [dict(zip(names, row, strict=True)) for row in rows]


def as_json(document: dict[str, Any]) -> str:
    """A line for each field, and for each record of a table. json's own indenting is slow."""
    encode, fields = json.JSONEncoder(allow_nan=False).encode, []
    for name, value in document.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            fields.append(f' "{name}": [\n  ' + ",\n  ".join(map(encode, value)) + "\n ]")
        else:
            fields.append(f' "{name}": {encode(value)}')
    return "{\n" + ",\n".join(fields) + "\n}\n"
