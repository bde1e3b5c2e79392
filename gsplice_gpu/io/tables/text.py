"""Open a text file, however it was saved. Every reader of text starts here."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import logging
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from .workbook import is_workbook, sheet_text

log = logging.getLogger(__name__)

_COMPRESSED: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
_OPEN_QUOTE = re.compile(r'(?:^|[\t,;| ])"(?:[^"]|"")*+$')
_OPENING_LINES, _LONGEST_CELL = 5, 200
_NOT_TEXT = {
    b"PK\x03\x04": "a compressed spreadsheet or zip archive; decompress it first",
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


def by_folded_case(known: Iterable[str]) -> dict[str, str]:
    """Each name by its lower case, where no other name shares that."""
    found: dict[str, str] = {}
    for name in set(known):
        found[name.casefold()] = "" if name.casefold() in found else name
    return {key: name for key, name in found.items() if name}


def in_their_case(names: Sequence[str], known: Iterable[str]) -> list[str]:
    """`names`, spelled as in `known` where they differ from one of those in letter case alone."""
    if (spelled := set(known) if names else set()).issuperset(names):
        return list(names)
    folded = by_folded_case(spelled)
    return [name if name in spelled else folded.get(name.casefold(), name) for name in names]


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """The file's lines, decompressed and decoded, with any line ends as "\\n"."""
    require_file(path)
    if is_workbook(path):
        yield io.StringIO(sheet_text(path))
        return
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


def format_suffix(path: Path) -> str:
    """The extension that names the format, under any that names the compression."""
    return Path(re.sub(r"\.(b?gz|bz2|xz)$", "", path.name.lower())).suffix


def line_blocks(path: Path, characters: int) -> Iterator[list[str]]:
    """A table's lines: the first few singly, and then about so many `characters` at a time.

    A quoted cell that runs over several lines is put on its first, and the others are left empty.
    """
    with open_text(path) as text:
        done = 0
        while lines := text.readlines(characters if done >= _OPENING_LINES else 1):
            if '"' in "".join(lines):
                lines = list(_whole_cells(iter(lines), text, path, done))
            done += len(lines)
            yield lines


def _whole_cells(lines: Iterator[str], rest: TextIO, path: Path, done: int) -> Iterator[str]:
    for line in lines:
        count = 1
        while line.count('"') % 2 and _OPEN_QUOTE.search(line) and not line.startswith(("#", "!")):
            more = next(lines, "") or rest.readline()
            if not more or count == _LONGEST_CELL:
                raise ValueError(f"{path}, line {done + 1}: a quotation mark is never closed.")
            line, count = f"{line.rstrip()} {more}", count + 1
        done += count
        yield from [line] + ["\n"] * (count - 1)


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
