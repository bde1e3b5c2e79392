"""Kinship files: which layout one has, its samples, and its matrix for some of them."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...backend import HOST
from ...data.wording import Log
from ...null.kinship.matrix import require_dense
from ..tables.joining import rows_for
from ..tables.layout import Table
from ..tables.numbers import Numbers
from ..tables.roles import heading_key
from ..tables.text import open_text
from .named_kinships import NamedTable, frame_of_ids, mirrored, read_pairs, unrecognised

log = Log(__name__)

#: By the ending of a matrix's name: that of its ID file, and its layout.
_KINDS = {
    ".grm.bin": (".grm.id", "GCTA's binary GRM"),
    ".grm.sp": (".grm.id", "GCTA's sparse GRM"),
    ".grm.gz": (".grm.id", "GCTA's list of pairs"),
    ".grm": (".grm.id", "GCTA's list of pairs"),
    ".rel.bin": (".rel.id", "plink2's binary relationship matrix"),
    ".rel.gz": (".rel.id", "plink2's relationship matrix"),
    ".rel": (".rel.id", "plink2's relationship matrix"),
    ".king.bin": (".king.id", "plink2's binary KING matrix"),
    ".king.gz": (".king.id", "plink2's KING matrix"),
    ".king": (".king.id", "plink2's KING matrix"),
}
_NOT_MATRICES = (".grm.id", ".rel.id", ".king.id", ".grm.N.bin", ".sampleIDs.txt")
_ID_ENDINGS = (".sampleIDs.txt", ".id", ".ids", ".id.txt", ".ids.txt")
_MATRIX_MARKET = "%%matrixmarket"


class KinshipFile:
    """`name` is the matrix's file, or the prefix that it shares with its ID file."""

    def __init__(self, name: str) -> None:
        self.path = _find(name)
        self._held: tuple[np.ndarray, Any] | None = None
        self._ending = next((end for end in _KINDS if self.path.name.endswith(end)), "")
        self._sparse: Any = None
        self._named: NamedTable | None = None
        self._closed = True
        if self._ending:
            ids, layout = _KINDS[self._ending]
            self._ids = _read_ids(Path(str(self.path).removesuffix(self._ending) + ids))
        else:
            layout = self._recognise()
        log.info("%s is read as %s, of %d samples.", self.path, layout, len(self._ids))

    def _recognise(self) -> str:
        """Read the IDs of a file whose name does not tell its layout. Returns that layout."""
        head = [line for _, line in islice(self._lines(), 2)]
        stems = (self.path, self.path.with_suffix(""), self.path.with_suffix("").with_suffix(""))
        places = (Path(f"{stem}{end}") for stem in stems for end in _ID_ENDINGS)
        beside = next(filter(Path.is_file, places), None)
        if head and head[0].lower().startswith(_MATRIX_MARKET):
            if beside is None:
                raise ValueError(
                    f"{self.path} is a Matrix Market file, as SAIGE writes, and its sample IDs "
                    f"must be beside it, in {self.path}.sampleIDs.txt."
                )
            self._ids = _read_ids(beside)
            self._sparse = self._matrix_market()
            return f"a Matrix Market file with the sample IDs of {beside}"
        count, cells = sum(1 for _ in self._lines()), list(map(_cells, head))
        numbers = all(Numbers(self.path).number(cell) is not None for own in cells for cell in own)
        if numbers and list(map(len, cells)) in ([count, count], [1, 2], [1]):
            blank = pd.DataFrame("", range(count), ["fid", "iid"])
            self._ids = _read_ids(beside) if beside else blank
            ids = f"the sample IDs of {beside}" if beside else "no sample IDs, as GEMMA writes"
            return f"a text matrix with {ids}"
        table = Table(self.path, any_blank=True)
        if pairs := read_pairs(table):
            self._ids, self._sparse, self._closed = pairs
            return "a list of pairs"
        if (named := NamedTable.of(table)) is None:
            raise unrecognised(self.path, table)
        self._named, self._ids = named, named.ids
        return "a table with sample names"

    def rows_for(self, samples: pd.DataFrame) -> np.ndarray:
        """The matrix's row for each of `samples`, or -1."""
        ids = self._ids
        if self._named and self._named.counted and not samples["iid"].isin(ids["iid"]).all():
            ids = ids.assign(iid="")
        rows = rows_for(self.path, ids, samples)
        if not self._closed and (count := int((rows < 0).sum())):
            log.info("%d sample[ is|s are] in no pair, and taken to be unrelated.", count)
            rows[rows < 0] = self._sparse.shape[0] + np.arange(count)
            self._sparse = sparse.block_diag([self._sparse, sparse.eye_array(count)]).tocsr()
        return rows

    def hold(self, rows: np.ndarray) -> None:
        """Read some rows now, to serve each later `read` of a part of them."""
        rows = np.unique(rows)
        self._held = rows, self.read(rows)

    def read(self, rows: np.ndarray) -> Any:
        """The matrix for some of its rows, in that order: sparse for a sparse file."""
        if self._held and np.isin(rows, self._held[0]).all():
            own = np.searchsorted(self._held[0], rows)
            return self._held[1][np.ix_(own, own)]
        if self._sparse is not None:
            return self._sparse[rows, :][:, rows]
        if self._ending == ".grm.sp":
            return self._pairs(first=0, width=3)[rows, :][:, rows]
        require_dense(HOST, len(rows))
        if self._ending in (".grm", ".grm.gz"):
            return self._pairs(first=1, width=4)[rows, :][:, rows].toarray()
        matrix, places = np.zeros((len(rows), len(rows))), np.full(len(self._ids), -1)
        places[rows], lower = np.arange(len(rows)), True
        lines = self._binary() if self._ending.endswith(".bin") else self._text()
        for row, values in enumerate(self._named.rows() if self._named else lines):
            lower = lower and not values[row + 1 :].any()
            if places[row] >= 0:
                present = rows < len(values)
                matrix[places[row], present] = values[rows[present]]
        if not np.isfinite(matrix).all():
            row = rows[np.isfinite(matrix).sum(axis=1).argmin()]
            raise ValueError(
                f"{self.path}: row {row + 1} holds NaN or infinity. Remove that sample."
            )
        matrix = matrix + matrix.T - np.diag(matrix.diagonal()) if lower else matrix
        if not self._is_king:
            return matrix
        np.fill_diagonal(matrix, 0.5)
        # Each pair has a scale of its own, so this is no more a covariance than a sparse one is.
        return sparse.csr_array(2 * matrix)

    @property
    def _is_king(self) -> bool:
        """Its coefficients are half a relationship, and its triangle has no diagonal."""
        return self._ending.startswith(".king")

    def _lines(self) -> Iterator[tuple[int, str]]:
        with open_text(self.path) as text:
            yield from ((number, line) for number, line in enumerate(text, 1) if line.strip())

    def _text(self) -> Iterator[np.ndarray]:
        """The rows of a square or of its lower triangle."""
        n, row, triangle = len(self._ids), 0, False
        for row, (number, line) in enumerate(self._lines(), 1):
            cells = _cells(line)
            triangle = len(cells) == 1 if row == 1 else triangle
            if row == 1 and triangle and self._is_king:
                n -= 1
                yield np.zeros(0)
            if len(cells) != (wanted := row if triangle else n) or row > n:
                raise ValueError(
                    f"{self.path}, line {number}: there are {len(cells)} values, where row {row} "
                    f"of a matrix of {n} samples has {wanted * (row <= n)}. It must hold numbers "
                    "alone, with no names, as a square or its lower triangle."
                )
            try:
                yield np.array(cells, np.float64)
            except ValueError as error:
                raise ValueError(f"{self.path}, line {number}: {error}.") from error
        if row < n:
            raise ValueError(f"{self.path} has {row} rows, but its ID file has {n} samples.")

    def _binary(self) -> Iterator[np.ndarray]:
        n, size = len(self._ids), self.path.stat().st_size
        cells = n * (n - 1 if self._is_king else n + 1) // 2
        layouts = {4 * cells: ("<f4", True)}
        if self._ending != ".grm.bin":
            layouts |= {8 * cells: ("<f8", True), 4 * n * n: ("<f4", False)}
            layouts |= {8 * n * n: ("<f8", False)}
        if size not in layouts:
            raise ValueError(
                f"{self.path} has {size:,} bytes, where the {n} samples of its ID file need "
                f"{' or '.join(f'{bytes_:,}' for bytes_ in layouts)}. It is truncated, or the two "
                "files are from different runs."
            )
        dtype, triangle = layouts[size]
        with self.path.open("rb") as file:
            for row in range(n):
                yield np.fromfile(file, dtype, row + 1 - self._is_king if triangle else n)

    def _matrix_market(self) -> Any:
        from scipy.io import mmread

        try:
            with open_text(self.path) as text:
                matrix = sparse.csr_array(
                    mmread(io.BytesIO(text.read().encode()), spmatrix=False), dtype=np.float64
                )
        except ValueError as error:
            raise ValueError(f"{self.path} is not a whole Matrix Market file: {error}") from error
        if matrix.shape != (n := len(self._ids), n):
            raise ValueError(f"{self.path} has shape {matrix.shape}, and its ID file {n} samples.")
        return mirrored(matrix)

    def _pairs(self, first: int, width: int) -> Any:
        """A sparse matrix from lines that begin with a row and a column, and end with a value."""
        n = len(self._ids)
        try:
            with open_text(self.path) as text, warnings.catch_warnings(action="ignore"):
                table = np.loadtxt(text, ndmin=2)
        except ValueError as error:
            raise ValueError(f"{self.path} must have {width} numbers on a line: {error}") from error
        if table.shape[1] != width or not np.isfinite(table).all():
            raise ValueError(f"{self.path} must have {width} finite numbers on each line.")
        places = table[:, :2] - first
        if (wrong := (places % 1 != 0) | (places < 0) | (places >= n)).any():
            raise ValueError(
                f"{self.path} names the sample {table[:, :2][wrong][0]:g}, but those of its ID "
                f"file are numbered from {first} to {n - 1 + first}."
            )
        (rows, columns), values = places.astype(int).T, table[:, -1]
        matrix = sparse.csr_array((values, (rows, columns)), shape=(n, n))
        if len(np.unique(rows * n + columns)) < len(values):
            raise ValueError(f"{self.path} lists some pair of samples twice.")
        if len(alone := np.flatnonzero(matrix.diagonal() == 0)):
            raise ValueError(
                f"{self.path} has no diagonal entry for {self._ids['iid'][alone[0]]!r}. Each "
                "sample needs one; check that the file is whole."
            )
        return mirrored(matrix)


def _cells(line: str) -> list[str]:
    return line.replace(",", " ").replace('"', "").split()


def _find(name: str) -> Path:
    stem = next((name.removesuffix(end) for end in _NOT_MATRICES if name.endswith(end)), name)
    if Path(stem).is_file():
        return Path(stem)
    stem = stem.removesuffix(".grm").removesuffix(".rel").removesuffix(".king")
    found = [stem + end for end in (*_KINDS, ".kin0", ".mtx") if Path(stem + end).is_file()]
    if name.endswith(".king.id"):
        found = [path for path in found if path.startswith(f"{stem}.king")]
    elif older := [path for path in found if path.startswith((f"{stem}.grm", f"{stem}.rel"))]:
        found = older
    if len(found) > 1:
        raise ValueError(f"{name} could mean {' or '.join(found)}. Give --grm the whole name.")
    if not found:
        raise FileNotFoundError(f"{name} does not exist, nor with {', '.join(_KINDS)} added.")
    return Path(found[0])


def _read_ids(path: Path) -> pd.DataFrame:
    """FID and IID, or IID alone; with or without plink2's header."""
    with open_text(path) as text:
        lines = [line.replace('"', "").strip() for line in text if line.strip()]
    rows = [[cell.strip() for cell in line.split("\t" if "\t" in line else None)] for line in lines]
    keys = list(map(heading_key, rows[0])) if rows else []
    if "iid" in keys:
        rows = rows[1:]
    else:
        keys = ["iid"] if len(keys) == 1 else ["fid", "iid"]
    if not rows or any(len(row) != len(keys) for row in rows):
        raise ValueError(f"{path} must have a line for each sample, with its FID and IID.")
    places = [keys.index(key) for key in ("fid", "iid") if key in keys]
    return frame_of_ids([[row[at] for at in places] for row in rows])
