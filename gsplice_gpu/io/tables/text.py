"""Open a text file, however it was saved. Every reader of text starts here."""

from __future__ import annotations

import io
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TextIO

from ...designs.genotypes import BED_MAGIC
from .workbook import is_workbook, sheet_text

log = logging.getLogger(__name__)

#: In bytes. A line of a VCF of a million samples has up to about 100 MB.
LONGEST_LINE = 250_000_000
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_TELLS_ENCODING = 1 << 25  # bytes
_OPEN_QUOTE = re.compile(r'(?:^|[\t,;| ])"(?:[^"]|"")*+$')
_OPENING_LINES, _LONGEST_CELL = 5, 200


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


class _Checked(io.RawIOBase):
    """An unpacked stream that names its file when it is damaged, or has too long a line."""

    def __init__(self, stream: IO[bytes], path: Path, longest: float) -> None:
        self._stream, self._path, self._longest, self._unbroken = stream, path, longest, 0

    def readable(self) -> bool:
        return True

    def _read(self, size: int) -> bytes:
        try:
            return self._stream.read(size)
        except Exception as error:  # each codec has its own
            raise ValueError(f"{self._path} is truncated or damaged: {error}.") from error

    def readall(self) -> bytes:
        return self._read(-1) if self._longest == float("inf") else super().readall()

    def readinto(self, buffer: Any) -> int:
        data = self._read(min(len(buffer), 1 << 20))
        self._unbroken = 0 if b"\n" in data or b"\r" in data else self._unbroken + len(data)
        if self._unbroken > self._longest:
            raise ValueError(f"{self._path} has a line of over {LONGEST_LINE:,} bytes, the limit.")
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def open_bytes(path: Path, *, lines: bool = True) -> Iterator[io.BufferedReader]:
    """The file, unpacked. Unless it holds `lines`, their limit does not apply."""
    from xopen import xopen

    require_file(path)
    with io.BufferedReader(raw := io.FileIO(path)) as file:
        raw.name = ""  # so that the content tells the compression: browsers unpack a .gz
        with xopen(file, "rb", threads=0) as stream:
            longest = LONGEST_LINE if lines else float("inf")
            yield io.BufferedReader(_Checked(stream, path, longest), 1 << 20)


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """The file's lines, unpacked and decoded, with any line ends as "\\n"."""
    require_file(path)
    if is_workbook(path):
        yield io.StringIO(sheet_text(path))
        return
    encoding = _encoding(path)
    try:
        with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding) as text:
            yield text
    except UnicodeError as error:
        raise ValueError(f"{path} cannot be decoded ({error}). Save it as UTF-8.") from error


def _encoding(path: Path) -> str:
    from chardet import detect

    with open_bytes(path) as stream:
        start = stream.read(_TELLS_ENCODING)
    if start.startswith(BED_MAGIC):
        raise ValueError(f"{path} is a PLINK genotype file, not a text table.")
    found = detect(
        start, max_bytes=_TELLS_ENCODING, include_encodings=_ENCODINGS, compat_names=False
    )
    if (encoding := found["encoding"]) is None:
        raise ValueError(f"{path} is not a text file.")
    if encoding == "cp1252":
        log.warning("%s is not UTF-8, so it is read as Windows-1252. Check accented names.", path)
    return "utf-8" if encoding == "ascii" else encoding


def format_suffix(path: Path) -> str:
    """The extension that names the format, under any that names the compression."""
    return Path(re.sub(r"\.(b?gz|bz2|xz|zst)$", "", path.name.lower())).suffix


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
