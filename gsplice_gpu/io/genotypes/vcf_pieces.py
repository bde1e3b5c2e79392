"""Cut a VCF or BCF file into pieces, each a small file that htslib can parse on its own."""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from io import BufferedReader
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from ..tables.text import open_bytes

DOSAGE_FIELDS = ("DS", "GP", "HDS")  # in order of preference
_BCF = b"BCF\2"
_FIXED = 9  # columns before the samples'
_END = re.compile(r"(?:^|;)END=(\d+)")


class Fixed(NamedTuple):
    """A record's columns before the samples', and the END in its INFO, or 0."""

    chrom: str
    pos: int
    id: str
    ref: str
    alts: list[str]
    filter: str
    end: int

    @staticmethod
    def of(record: Any) -> Fixed:
        """From cyvcf2's."""
        names = record.ID or ".", record.REF, record.ALT or ["."], record.FILTER or "."
        return Fixed(record.CHROM, record.POS, *names, record.INFO.get("END", 0))


class Piece(NamedTuple):
    """`fixed` has a row for each record, unless the piece is BCF and holds its own."""

    path: Path
    fixed: list[Fixed] | None


class VcfFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        with open_bytes(path) as stream:
            self._is_bcf = stream.peek(4).startswith(_BCF)
            self._header = self._read_header(stream)
        columns = self._header.rpartition(b"#CHROM")[2].rstrip(b"\0\r\n\t").split(b"\t")
        self.samples = [name.decode(errors="replace") for name in columns[_FIXED:]]
        self.declared = [
            f for f in DOSAGE_FIELDS if b"##FORMAT=<ID=%b," % f.encode() in self._header
        ]

    def _read_header(self, stream: BufferedReader) -> bytes:
        if self._is_bcf:
            start = stream.read(len(_BCF) + 5)
            return start + stream.read(int.from_bytes(start[-4:], "little"))
        lines = []
        while b"#" in (line := stream.readline())[:4]:  # which leaves room for a byte-order mark
            lines.append(line)
            if b"#CHROM\t" in line[:10]:
                return b"".join(lines)
        raise ValueError(
            f"{self.path} is not a readable VCF or BCF file: it has no #CHROM line with tabs."
        )

    def pieces(self, size: int, folder: Path, fields: tuple[str, ...]) -> Iterator[Piece]:
        """Of about `size` bytes each. Of a text's `fields`, the values will be numbers."""
        with open_bytes(self.path, lines=not self._is_bcf) as stream:
            self._read_header(stream)
            for number in count():
                if not stream.peek(1):
                    return
                if self._is_bcf:
                    fixed, parts = None, [self._header, *self._bcf_records(stream, size)]
                else:
                    fixed, parts = self._text(stream.readlines(size), fields)
                with (path := folder / str(number)).open("wb") as file:
                    file.writelines(parts)
                yield Piece(path, fixed)

    def _bcf_records(self, stream: BufferedReader, size: int) -> Iterator[bytes]:
        while size > 0 and (start := stream.read(8)):
            length = sum(struct.unpack("<II", start.ljust(8, b"\xff")))
            if len(start) < 8 or len(rest := stream.read(length)) < length:
                raise ValueError(f"{self.path} is truncated or damaged: a record is not whole.")
            size -= length
            yield start + rest

    def _text(self, lines: list[bytes], fields: tuple[str, ...]) -> tuple[list[Fixed], list[bytes]]:
        """htslib gets only the samples' columns, under a header that declares all their fields.

        So it judges nothing that is not used. It would also cut positions to 32 bits, and it can
        crash on a record that has both a fault and an undeclared name.
        """
        fixed, parts, formats = [], [], set[bytes]()
        phase_first = not re.search(rb"=VCFv(3|4\.[0-3])", self._header[:30])
        for line in (line for line in lines if not line.isspace()):
            *columns, calls = line.split(b"\t", _FIXED - 1)
            keys = calls[: calls.find(b"\t")]
            try:
                chrom, pos, name, ref, alt, _, marks, info = (
                    cell.decode(errors="replace") for cell in columns
                )
                end = int(found[1]) if (found := _END.search(info)) else 0
                fixed.append(Fixed(chrom, int(pos), name, ref, alt.split(","), marks, end))
            except ValueError:
                start = line[:60].decode(errors="replace")
                raise ValueError(f"{self.path} is truncated or damaged at {start!r}.") from None
            if phase_first:  # VCF 4.4 may write 0|1 as |0|1
                calls = calls.replace(b"\t|", b"\t").replace(b"\t/", b"\t")
            formats.add(keys)
            parts += [b"1\t1\t.\tA\tC\t.\t.\t.\t", calls]
        header = ["##fileformat=VCFv4.2", "##contig=<ID=1>"]
        for key in sorted(set(b":".join(formats).decode(errors="replace").split(":"))):
            kind = "Float" if key in fields else "String"
            if not re.fullmatch(r"[\w.+-]+", key or "."):
                raise ValueError(f"{self.path} is damaged: {key!r} is no name of a FORMAT field.")
            header.append(f'##FORMAT=<ID={key or "."},Number=.,Type={kind},Description="">')
        names = ["#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT"]
        header.append("\t".join([*names, *map(str, range(len(self.samples)))]))
        return fixed, ["\n".join([*header, ""]).encode(), *parts]
