"""Write results so that a failed run leaves earlier ones whole, and text stays text."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ..backend import spans

# No spreadsheet takes a plain number for a formula, nor a lone "-", which is an allele.
_FORMULA = re.compile(r"\s*[=@]|\s*[-+](?!(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\Z).")
_QUOTED = re.compile('[\t\n"]')
_MARKS = '=@-+\r\t\n"'  # without which neither of those can match
_NAME_BYTES, _ROWS_AT_ONCE = 100, 10_000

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
                file.writelines(map(str.encode, _lines(content)))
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


def _as_text(cell: Any) -> str:
    """A cell that a spreadsheet would run as a formula gets an apostrophe."""
    if not isinstance(cell, str):
        return str(cell)
    cell = f"'{cell}" if _FORMULA.match(cell := cell.replace("\r", "\n")) else cell
    return '"{}"'.format(cell.replace('"', '""')) if _QUOTED.search(cell) else cell


def _texts(column: pd.Series) -> Callable[[slice], list[str]]:
    """What gives some of its cells as text."""
    if column.dtype in (bool, "category"):  # each value is written out once
        codes, values = pd.factorize(column)
        written = np.array([*map(_as_text, values), "NA"], object)
        return lambda rows: written[codes[rows]].tolist()

    def texts(rows: slice) -> list[str]:
        cells = column.iloc[rows].tolist()
        with suppress(TypeError):  # unless all are text, with nothing to escape
            if not any(map("".join(cells).__contains__, _MARKS)):
                return cells
        cells = column.iloc[rows].to_numpy(object, na_value="NA").tolist()
        return list(map(str if pd.api.types.is_numeric_dtype(column) else _as_text, cells))

    return texts


def _lines(table: pd.DataFrame) -> Iterator[str]:
    """Tab-separated. For a million rows, `csv` takes 1.4 s more and pandas 2.8 s more."""
    yield "\t".join(map(_as_text, table)) + "\n"
    columns = [_texts(column) for _, column in table.items()]
    for rows in spans(len(table), _ROWS_AT_ONCE):
        yield "\n".join(map("\t".join, zip(*(own(rows) for own in columns), strict=True))) + "\n"


def rounded(values: pd.Series, digits: int) -> pd.Series:
    """To so many significant digits, as categories, of which each is formatted only once."""
    scales = 10 ** (digits - np.ceil(np.log10(values.abs().clip(lower=1e-300))))
    codes, numbers = pd.factorize(((values * scales).round() / scales).to_numpy())
    return pd.Series(
        pd.Categorical.from_codes(codes, list(map(repr, numbers.tolist()))), values.index
    )


def as_p_values(log_p: np.ndarray) -> list[float | str]:
    """From natural logarithms, with text like 3.1e-812 for those that a float cannot hold."""
    return [
        f"{10 ** (own % 1):.6g}e{own // 1:.0f}" if own < -300 else float(f"{10**own:.6g}")
        for own in (log_p / np.log(10)).tolist()
    ]
