"""Write results so that a failed run leaves earlier ones whole, and text stays text."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

# No spreadsheet takes a plain number for a formula, nor a lone "-", which is an allele.
_FORMULA = re.compile(r"\s*[=@]|\s*[-+](?!(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z).")
_NAME_BYTES = 100

Content: TypeAlias = str | bytes | pd.DataFrame


def write_together(contents: Mapping[Path, Content]) -> None:
    """Write every file in full beside its target, and only then rename them into place.

    A table is written as tab-separated text.
    """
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


def _write(draft: Path, content: Content, target: Path) -> None:
    try:
        with draft.open("wb") as file:
            if isinstance(content, str | bytes):
                file.write(content.encode() if isinstance(content, str) else content)
            else:
                _escaped(content).to_csv(
                    file, sep="\t", na_rep="NA", index=False, lineterminator="\n"
                )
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
    if not isinstance(cell, str):
        return cell
    cell = cell.replace("\r", "\n")  # which the writer quotes
    return f"'{cell}" if _FORMULA.match(cell) else cell


def _escaped(table: pd.DataFrame) -> pd.DataFrame:
    """A cell that a spreadsheet would run as a formula gets an apostrophe."""
    safe = table.copy(deep=False)
    for at, (_, column) in enumerate(table.items()):
        if pd.api.types.is_numeric_dtype(column) or column.dtype == "category":
            continue
        cells = np.asarray(column, object).tolist()
        text = "".join([cell for cell in cells if isinstance(cell, str)])
        if any(mark in text for mark in "=@-+\r"):  # one search spares most
            safe.isetitem(at, np.fromiter(map(_as_text, cells), object))
    return safe


def rounded(values: pd.Series, digits: int) -> pd.Series:
    """To so many significant digits, as categories, of which each is formatted only once."""
    scales = 10 ** (digits - np.ceil(np.log10(values.abs().clip(lower=1e-300))))
    numbers = pd.Categorical((values * scales).round() / scales)
    return pd.Series(numbers.rename_categories(repr), values.index)
