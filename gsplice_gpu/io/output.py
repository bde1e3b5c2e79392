"""Write results so that a failed run leaves earlier ones whole, and text stays text."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

# A lone "-" is an allele, and no spreadsheet takes it for a formula.
_FORMULA = re.compile(r"\s*[=@]|\s*[-+].")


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


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def to_tsv(table: pd.DataFrame) -> str:
    """Tab-separated text. A cell that a spreadsheet would run as a formula gets an apostrophe."""
    safe = table.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(_as_text))
    return safe.to_csv(sep="\t", index=False, na_rep="NA", lineterminator="\n")
