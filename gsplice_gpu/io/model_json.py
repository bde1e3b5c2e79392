"""A model file's tables as JSON: a record for each row, or for many rows a list for each field."""

from __future__ import annotations

import json
from functools import partial
from itertools import chain, tee
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from ..backend import spans
from .tables.text import open_bytes

_RECORDS_AT_ONCE = 10_000


class _Feature(msgspec.Struct, gc=False):
    """A record, which is read sooner than a dictionary. `...` stands for an absent field."""

    id: Any
    weights: tuple[Any, ...]
    background: tuple[Any, ...] = ()
    chrom: Any = ...
    pos: Any = ...
    allele1: Any = ...
    allele2: Any = ...
    repeated_id: Any = ...
    occurrence: Any = ...
    mean: Any = ...
    knots: Any = ...
    selected: Any = ...


def parsed(path: Path) -> dict[str, Any]:
    """The document, with its features left for `features_by_field`; empty if it is no object."""
    with open_bytes(path, lines=False) as stream:
        text = (data := stream.read()).decode(json.detect_encoding(data))
    del data
    try:
        fields = msgspec.json.decode(text, type=dict[str, msgspec.Raw])
    except msgspec.ValidationError:
        return {}
    return {
        name: raw if name == "features" else msgspec.json.decode(raw)
        for name, raw in fields.items()
    }


def features_by_field(raw: msgspec.Raw) -> dict[str, Any]:
    """As `by_field` gives them. For records, "widths" has a feature with each number of weights."""
    records = msgspec.json.decode(raw, type=list[msgspec.Raw] | dict[str, Any])
    if isinstance(records, dict):
        return {name: _shared(records.pop(name), name) for name in list(records)}
    fields: dict[str, Any] = {name: [] for name in _Feature.__struct_fields__}
    decode, widths = msgspec.json.Decoder(_Feature).decode, dict[int, Any]()
    for span in spans(len(records), _RECORDS_AT_ONCE):
        rows = list(map(decode, records[span]))
        widths |= {len(row.weights): row.id for row in rows}
        for name, values in fields.items():
            found = _shared(map(attrgetter(name), rows), name)
            values += chain.from_iterable(found) if name in ("weights", "background") else found
    return {name: own for name, own in fields.items() if ... not in own} | {"widths": widths}


def _shared(values: Any, name: str) -> Any:
    """With one object for each chromosome or allele."""
    if name not in ("chrom", "allele1", "allele2"):
        return values
    return list(map({}.setdefault, *tee(values)))


def _columns(table: pd.DataFrame) -> dict[Any, list[Any]]:
    return {name: own.to_numpy(object, na_value=None).tolist() for name, own in table.items()}


def by_field(features: pd.DataFrame) -> dict[str, list[Any]]:
    """The features' weights are then end to end in one list."""
    fields = _columns(features)
    for name in {"weights", "background"} & set(fields):
        fields[name] = [weight for own in fields[name] for weight in own]
    return fields


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    rows = zip(*_columns(table).values(), strict=True)
    return list(map(dict, map(partial(zip, list(table)), rows)))


def as_json(document: dict[str, Any]) -> bytes:
    """A line for each field, and for each record of a table."""
    encoder, fields = msgspec.json.Encoder(enc_hook=np.generic.item), []
    for name, value in document.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            text = b"[\n  %b\n ]" % b",\n  ".join(map(encoder.encode, value))
        else:
            text = encoder.encode(value)
        fields.append(b' "%b": %b' % (name.encode(), text))
    return b"{\n%b\n}\n" % b",\n".join(fields)
