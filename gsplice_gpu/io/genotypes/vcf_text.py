"""Deal out the lines of a text VCF, so that several processes can parse it."""

from __future__ import annotations

import gzip
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import suppress
from io import BufferedReader
from itertools import chain, count, islice
from pathlib import Path
from typing import Any

from .conversion import Share

_DAMAGE = OSError, EOFError, zlib.error


def _opened(name: str) -> BufferedReader[Any]:
    with open(name, "rb") as file:
        compressed = file.read(2) == b"\x1f\x8b"
    return BufferedReader(gzip.open(name) if compressed else open(name, "rb", 0), 1 << 20)


def is_text(name: str) -> bool:
    with suppress(*_DAMAGE), _opened(name) as file:
        return file.read(2) == b"##"
    return False


def _lines(name: str) -> Iterator[bytes]:
    try:
        with _opened(name) as file:
            yield from file
    except _DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged: {error}") from error


def pieces(name: str, share: Share) -> Iterator[tuple[str, str]]:
    """A temporary VCF for each of a share's runs of lines, until the next; and what it follows."""
    lines, header, where = _lines(name), [], "the header"
    for line in lines:
        header.append(line)
        if line.startswith(b"#CHROM"):
            break
    with tempfile.TemporaryDirectory() as folder:
        piece = Path(folder, "piece.vcf")
        for first in count(0, share.length):
            if not (run := list(islice(lines, share.length))):
                return
            if share.has(first):
                with piece.open("wb") as file:
                    file.writelines(chain(header, run))
                yield str(piece), where
            where = b":".join(run[-1].split(maxsplit=2)[:2]).decode(errors="replace")
