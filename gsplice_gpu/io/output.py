"""Write results so that a failed run leaves earlier ones whole, and text stays text."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any

import pandas as pd

# A lone "-" is an allele, and no spreadsheet takes it for a formula.
_FORMULA = re.compile(r"\s*[=@]|\s*[-+].")
_FORMULA_START = re.compile(r"\n[^\S\n]*[-+=@]")  # `\s*` would be quadratic in empty cells
_QUOTED = '\t\n\r"'
_NAME_BYTES = 100


def write_together(contents: Mapping[Path, str | bytes]) -> None:
    """Write every file in full beside its target, and only then rename them into place."""
    drafts = {path: path.with_name(f".{path.name}.{os.getpid()}.tmp") for path in contents}
    for path in contents:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; choose another --out.")
    try:
        for path, content in contents.items():
            _write(drafts[path], content, path)
        for path, draft in drafts.items():
            draft.replace(path)
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def _write(draft: Path, content: str | bytes, target: Path) -> None:
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        raise OSError(
            error.errno, f"{target} cannot be written: {error.strerror}. No result was changed."
        ) from error


def file_names(names: Sequence[str]) -> list[str]:
    """Users' names as parts of file names: distinct, even where letter case is not."""
    stems = [
        re.sub(r"(?:[^\w.+-]|\.{2,}|^\.|\.$)+", "_", name)
        .encode()[:_NAME_BYTES]
        .decode(errors="ignore")
        or "_"
        for name in names
    ]
    found, taken = [], set[str]()
    # A name that needs no change keeps its files, whatever comes before it.
    for at in sorted(range(len(stems)), key=lambda at: stems[at] != names[at]):
        tries = chain([stems[at]], (f"{stems[at]}_{k}" for k in count(2)))
        found.append((at, free := next(name for name in tries if name.casefold() not in taken)))
        taken.add(free.casefold())
    return [name for _, name in sorted(found)]


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _quoted(cells: list[str]) -> list[str]:
    if not any(mark in "".join(cells) for mark in _QUOTED):  # one search spares most
        return cells
    return ['"' + c.replace('"', '""') + '"' if set(c) & set(_QUOTED) else c for c in cells]


def _cells(column: pd.Series) -> list[str]:
    values = column.tolist()
    for at in column.isna().to_numpy().nonzero()[0].tolist():
        values[at] = "NA"
    cells = list(map(str, values))
    if pd.api.types.is_numeric_dtype(column):
        return cells
    if _FORMULA_START.search("\n" + "\n".join(cells)):
        cells = [str(_as_text(value)) for value in values]
    return _quoted(cells)


def to_tsv(table: pd.DataFrame) -> str:
    """Tab-separated text. A cell that a spreadsheet would run as a formula gets an apostrophe."""
    rows = zip(*(_cells(column) for _, column in table.items()), strict=True)
    return "\n".join(map("\t".join, [_quoted(list(map(str, table.columns))), *rows])) + "\n"
