"""Open a text file, however it was saved. Every reader of text starts here."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import logging
import lzma
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

log = logging.getLogger(__name__)

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or zip archive; save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"\x6c\x1b": "a PLINK genotype file, not a text table",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; decompress it first",
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_file(path: Path) -> None:
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is not a file' if path.exists() else 'does not exist'}.")


def examples(values: Iterable[object], limit: int = 3) -> str:
    """The first few values, for a message."""
    head = [repr(value) for value, _ in zip(values, range(limit + 1), strict=False)]
    return ", ".join(head[:limit]) + (", ..." if len(head) > limit else "")


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """The file's lines, decompressed and decoded, with any line ends as "\\n"."""
    require_file(path)
    with path.open("rb") as raw:
        head = raw.read(8)
    opener = next((f for magic, f in _COMPRESSED.items() if head.startswith(magic)), open)
    try:
        with opener(path, "rb") as raw:
            encoding = _encoding(path, raw)
            raw.seek(0)
            with io.TextIOWrapper(raw, encoding) as text:
                yield text
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
        raise ValueError(f"{path} is truncated or damaged: {error}.") from error
    except UnicodeError as error:
        raise ValueError(f"{path} cannot be decoded ({error}). Save it as UTF-8.") from error


def _encoding(path: Path, raw: Any) -> str:
    block = raw.read(1 << 20)
    for magic, what in _NOT_TEXT.items():
        if block.startswith(magic):
            raise ValueError(f"{path} is {what}.")
    for mark, encoding in _MARKS.items():
        if block.startswith(mark):
            return encoding
    if b"\0" in block:
        even, odd = block[0::2].count(0), block[1::2].count(0)
        if max(even, odd) < len(block) / 4 or min(even, odd) > len(block) / 50:
            raise ValueError(f"{path} is not a text file.")
        return "utf-16-be" if even > odd else "utf-16-le"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block:
            decoder.decode(block)
            block = raw.read(1 << 20)
    except UnicodeDecodeError:
        log.warning("%s is not UTF-8, so it is read as Windows-1252. Check accented names.", path)
        return "cp1252"
    return "utf-8-sig"
