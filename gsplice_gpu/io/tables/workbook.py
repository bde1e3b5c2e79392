"""A spreadsheet's first sheet, as tab-separated text."""

from __future__ import annotations

import datetime
import logging
from functools import lru_cache
from pathlib import Path

log = logging.getLogger(__name__)

_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _MAGIC


def sheet_text(path: Path) -> str:
    status = path.stat()
    return _convert(path, path.resolve(), status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=1)  # a reader opens its file several times
def _convert(path: Path, *_identity: object) -> str:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
            shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            sheets = [sheet for sheet in map(book.get_sheet_by_name, shown) if sheet.height]
    except CalamineError as error:
        raise ValueError(
            f"{path} is a zip archive or a spreadsheet that cannot be read ({error}). Unpack it, "
            "or save it as .xlsx or CSV."
        ) from error
    if not sheets:
        return ""
    if len(sheets) > 1:
        log.warning("%s has %d sheets; only %r is read.", path, len(sheets), sheets[0].name)
    rows = sheets[0].to_python()
    if date := next((c for row in rows for c in row if isinstance(c, datetime.date)), None):
        log.warning(
            "%s has dates, such as %s, which are read as text. Excel makes dates of names like "
            "MARCH1.",
            *(path, date),
        )
    return "".join("\t".join(map(_cell_text, row)) + "\n" for row in rows)


def _cell_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # a numeric ID must match its text elsewhere
    text = " ".join(str(value).replace("\t", " ").splitlines())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text
