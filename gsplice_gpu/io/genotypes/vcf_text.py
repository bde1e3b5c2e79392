"""Deal out a text VCF in pieces of whole lines, so that several processes can parse it.

Of a bgzip file, only the blocks at which a piece ends are unpacked here.
"""

from __future__ import annotations

import gzip
import re
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from io import BufferedIOBase
from itertools import count, islice
from pathlib import Path

_DAMAGE = OSError, EOFError, zlib.error
_BLOCK = 0xFF00  # the text in one of bgzip's blocks
#: A block's gzip header, up to its length. Bytes 4 to 9 are the writer's own.
_BGZF = b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0"
_HEADER_END, _LINE_END = re.compile(rb"^#CHROM.*\n", re.MULTILINE), re.compile(rb"\n")


def _opened(name: str) -> BufferedIOBase:
    with open(name, "rb") as file:
        compressed = file.read(2) == _BGZF[:2]
    return gzip.open(name) if compressed else open(name, "rb")


def is_text(name: str) -> bool:
    with suppress(*_DAMAGE), _opened(name) as file:
        return file.read(2) == b"##"
    return False


def _is_bgzf(start: bytes) -> bool:
    return start[:4] == _BGZF[:4] and start[10:16] == _BGZF[10:]


def _bgzf_blocks(name: str) -> Iterator[bytes]:
    with open(name, "rb", 1 << 20) as file:
        while start := file.read(len(_BGZF) + 2):
            size = int.from_bytes(start[len(_BGZF) :], "little") + 1
            block = start + file.read(max(size - len(start), 0))
            if not _is_bgzf(start) or len(block) != size:
                raise EOFError("a compressed block is not whole")
            yield block


def _text_blocks(name: str) -> Iterator[bytes]:
    with _opened(name) as file:
        yield from iter(partial(file.read, _BLOCK), b"")


def _bgzipped(text: bytes) -> bytes:
    """It ends with an empty block, as a file must."""
    blocks = []
    for start in range(0, len(text) + _BLOCK, _BLOCK):
        packed = gzip.compress(text[start : start + _BLOCK], 0)[10:]
        blocks.append(_BGZF + struct.pack("<H", len(_BGZF) + 1 + len(packed)) + packed)
    return b"".join(blocks)


def _split_after(end: re.Pattern[bytes], texts: Iterator[bytes]) -> tuple[bytes, bytes]:
    """The text through the first line's end that matches, and what is left of that block."""
    text = bytearray()
    for own in texts:
        line = text.rfind(b"\n") + 1
        text += own
        if b"\n" in own and (found := end.search(text, line)):
            return bytes(text[: found.end()]), bytes(text[found.end() :])
    return bytes(text), b""


def pieces(name: str, length: int, wanted: Callable[[int], bool]) -> Iterator[tuple[int, str]]:
    """Of the pieces of about `length` bytes of text, each wanted one's number, and a VCF with its
    lines that lasts until the next.
    """
    with open(name, "rb") as file:
        bgzf = _is_bgzf(file.read(len(_BGZF)))
    blocks = (_bgzf_blocks if bgzf else _text_blocks)(name)
    texts, packed = map(gzip.decompress, blocks) if bgzf else blocks, _bgzipped if bgzf else bytes
    with tempfile.TemporaryDirectory() as folder:
        try:
            header, start = _split_after(_HEADER_END, texts)
            for number in count():
                if not (middle := list(islice(blocks, -(-length // _BLOCK)))) and not start:
                    return
                end, following = _split_after(_LINE_END, texts)
                if wanted(number):
                    with open(piece := Path(folder, "piece"), "wb") as file:
                        file.writelines([packed(header + start), *middle, packed(end)])
                    yield number, str(piece)
                start = following
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{name} is truncated or damaged: {error}") from error
