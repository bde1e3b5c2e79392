"""Converted genotypes, kept on disk for later runs.

An entry is one file: the rows, a JSON table of the variants, and that table's length. It gets its
name only once it is whole, and the name holds a digest of its sources' sizes and times.
"""

from __future__ import annotations

import hashlib
import json
import os
import re
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from ...designs.codes import Coding
from ...designs.genotypes import Bed

_VERSION, _LENGTH_BYTES = 3, 8
_PEEKED = 1 << 16  # bytes at each end of a source, for file systems with coarse clocks
_ABANDONED_AFTER = 3600  # seconds without a write

Converted = tuple[Bed, dict[str, Any]]


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _state(path: Path) -> tuple[object, ...]:
    status = path.stat()
    with path.open("rb") as file:
        head = file.read(_PEEKED)
        file.seek(max(status.st_size - _PEEKED, 0))
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns, head, file.read()


class CacheEntry:
    def __init__(self, folder: Path, sources: Sequence[Path], coding: Coding, n: int) -> None:
        self._sources, self._coding, self._n = sources, coding, n
        name = re.sub(r"[^\w.-]", "_", sources[0].name, flags=re.ASCII)[:80]
        self._stem = f"{name}-{_digest(str(sources[0].resolve()), coding.bits)}"
        self.path = folder.resolve() / self._name()

    def _name(self) -> str:
        return f"{self._stem}-{_digest(_VERSION, self._n, *map(_state, self._sources))}.gsplice"

    def open(self) -> Converted | None:
        """None if there is no entry for the sources as they are now, or it is damaged."""
        try:
            with self.path.open("rb") as file:
                end = file.seek(-_LENGTH_BYTES, os.SEEK_END)
                length = int.from_bytes(file.read(), "little")
                file.seek(end - length)
                facts = json.loads(file.read(length))
            count, after = len(facts["id"]), length + _LENGTH_BYTES
        except (OSError, ValueError, OverflowError, KeyError, TypeError):
            return None
        bed = Bed(self.path, self._n, count, None, self._coding.cell, (0, after))
        return (bed, facts) if bed.file_bytes == end + _LENGTH_BYTES else None

    def write(self, rows: Callable[[IO[bytes]], dict[str, Any]]) -> Converted:
        """`rows` writes the rows, and returns the table."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._remove_old()
        draft = self.path.with_name(f"{self._stem}-{uuid.uuid4().hex}.part")
        try:
            with draft.open("wb") as file:
                table = json.dumps(rows(file)).encode()
                file.write(table + len(table).to_bytes(_LENGTH_BYTES, "little"))
                file.flush()
                os.fsync(file.fileno())
            if self._name() != self.path.name:
                raise ValueError(f"{self._sources[0]} changed while it was read. Run this again.")
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)
        if (found := self.open()) is None:
            raise OSError(f"{self.path} cannot be read back. Give --cache another folder.")
        return found

    def _remove_old(self) -> None:
        """Entries for earlier states of these sources, and the drafts of runs that were killed."""
        for path in self.path.parent.glob(f"{self._stem}-*"):
            with suppress(OSError):
                abandoned = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
                if (path.suffix == ".gsplice" and path != self.path) or abandoned:
                    path.unlink()
