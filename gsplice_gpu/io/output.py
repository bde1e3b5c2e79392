"""Write results so that a failed run leaves earlier ones whole, and text stays text."""

from __future__ import annotations

import csv
import io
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


def _cells(column: pd.Series) -> list[Any]:
    cells = column.tolist()
    for at in column.isna().to_numpy().nonzero()[0].tolist():
        cells[at] = "NA"
    if pd.api.types.is_numeric_dtype(column):
        return cells
    suspect = _FORMULA_START.search("\n" + "\n".join(map(str, cells)))  # one search spares most
    return list(map(_as_text, cells)) if suspect else cells


def to_tsv(table: pd.DataFrame) -> str:
    """Tab-separated text. A cell that a spreadsheet would run as a formula gets an apostrophe."""
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerow(table.columns)
    writer.writerows(zip(*(_cells(column) for _, column in table.items()), strict=True))
    return text.getvalue()
