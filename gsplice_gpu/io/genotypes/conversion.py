"""Convert genotype files to rows that can be mapped: hard calls, or dosages of a byte each."""

from __future__ import annotations

import errno
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from ...backend.processors import can_start_python
from ...backend.progress import progress_bar
from ...backend.threads import thread_count
from ...data.wording import Log, option
from ...designs.codes import CALLS, DOSAGES, Coding
from ...designs.genotypes import Bed, Genotypes, Reading
from ..tables.text import require_file
from .cache import CacheEntry
from .plink import Paths, expanded, read_each

log = Log(__name__)

Folder = str | os.PathLike[str]
Variant = tuple[str, str, int, str, str]
_FIELDS = ["chrom", "id", "pos", "allele1", "allele2", "failed", "end"]
_ROUNDED_OVER = 0.01  # a dosage may lie this far outside 0 to 2
#: Imputation servers use FILTER to say how a site was called.
_PASSING = {"", ".", "PASS", "GENOTYPED", "GENOTYPED_ONLY", "TYPED", "TYPED_ONLY", "IMPUTED"}
#: From this many bytes of a file, its conversion is worth the second that processes take to start.
SHARED_FROM = 1 << 25
_RUN_ENTRIES, _FEWEST_SITES, _MOST_SITES = 1 << 23, 32, 1 << 17
_ENOUGH_SITES = 1000  # to tell that a whole file cannot be read


class Site(NamedTuple):
    """One allele against the reference. `variant` has chrom, id, pos, that allele and the other.

    Attributes
    ----------
    counts : each sample's hard call or dosage, which is negative or NaN where it is missing.
    failed : whether it fails FILTER.
    end : for a gVCF's block of reference calls, its last base; otherwise 0.
    odd : how many calls are missing for being absent or polyploid.
    """

    variant: Variant
    counts: np.ndarray
    failed: bool = False
    end: int = 0
    odd: int = 0


#: Gives some sites that follow one another. It may be sent to another process.
Run = Callable[[], Iterable[Site]]
#: Gives a file's runs, of about so many sites each. They may keep files in the folder.
Runs = Callable[[int, Path], Iterable[Run]]


@lru_cache(maxsize=100)
def fails_filter(marks: str) -> bool:
    return not _PASSING.issuperset(marks.upper().split(";"))


def _converted(name: str, run: Run, dosages: bool, target: Path) -> tuple[Path, list[Any], int]:
    """The file of rows, which is quicker than a pipe; each row's `_FIELDS`; and the odd calls."""
    coding, variants, odd = DOSAGES if dosages else CALLS, [], 0
    with target.open("wb", 1 << 20) as file:
        for site in run():
            if (site.counts > 2 + _ROUNDED_OVER).any():
                raise ValueError(
                    f"{name}: a dosage at {site.variant[0]}:{site.variant[2]} is "
                    f"{np.nanmax(site.counts):g}, and must lie between 0 and 2."
                )
            file.write(coding.pack(coding.encode(site.counts)[None, :]).data)
            variants.append((*site.variant, site.failed, site.end))
            odd += site.odd
    return target, variants, odd


def expected_copies(probabilities: np.ndarray, n_alleles: int, allele: int) -> np.ndarray:
    """An allele's dosage, from the probabilities of unphased genotypes in VCF's and BGEN's order.

    A haploid sample has one for each allele and then NaN, and counts as homozygous.
    """
    pairs = [(first, second) for second in range(n_alleles) for first in range(second + 1)]
    copies = np.sum(np.array(pairs) == allele, axis=1)
    padding = ((0, 0), (0, len(pairs) - probabilities.shape[1]))
    values = np.pad(probabilities, padding, constant_values=np.nan)
    expected = np.where(np.isnan(values[:, -1]), 2 * values[:, allele], values @ copies)
    total = np.nansum(values, axis=1)
    return expected / np.where(total > 0, total, np.nan)


def import_reader(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This format needs the package {module}: pip install {module}."
        ) from error


@dataclass(frozen=True)
class Conversion:
    """How files are converted. Without a `cache`, the rows go to a temporary file.

    `shared` says that other processes may do the work.
    """

    dosages: bool | None
    cache: Folder | None
    verbose: bool
    keep_failed: bool = False
    shared: bool = True

    @property
    def _coding(self) -> Coding:
        return DOSAGES if self.dosages else CALLS

    def run(
        self,
        files: Sequence[Path],
        runs: Runs,
        samples: pd.DataFrame,
        total: int | None = None,
    ) -> Genotypes:
        """`files` are all that `runs` reads, the genotypes first. It has `total`, if known."""
        name, n = str(files[0]), len(samples)
        for path in files:
            require_file(path)
        if not n:
            raise ValueError(f"{name} has no samples.")
        write = partial(self._write, files[0], runs, n, total)
        if self.cache is None:
            with _room(name, tempfile.gettempdir()), tempfile.TemporaryFile() as file:
                facts = write(file)
                file.flush()
                shape = (len(facts["id"]), -(-n // 4))
                bed = Bed(np.memmap(file, self._coding.cell, "r", shape=shape), n, shape[0])
        else:
            entry = CacheEntry(Path(self.cache), files, self._coding, n)
            if (found := entry.open()) is not None:
                log.info("%s is read from the cache, %s.", name, entry.path)
            else:
                with _room(name, str(self.cache)):
                    found = entry.write(write)
            bed, facts = found
        if facts["odd"]:
            log.warning(
                "%s: %d call[ is|s are] read as missing, for being polyploid or having no GT.",
                *(name, facts["odd"]),
            )
        variants = pd.DataFrame({key: facts[key] for key in _FIELDS})
        failed = variants.pop("failed").to_numpy()
        X = Genotypes(
            [bed], samples, variants if any(facts["end"]) else variants.drop(columns="end")
        )
        return X if self.keep_failed or not failed.any() else _passing(name, X, failed)

    def _write(
        self, path: Path, runs: Runs, n: int, total: int | None, file: IO[bytes]
    ) -> dict[str, Any]:
        """Write the rows. Returns the variants' fields as lists, and the number of odd calls."""
        from joblib import Parallel, delayed

        shared = self.shared and path.stat().st_size >= SHARED_FROM and can_start_python()
        count = thread_count() if shared else 1
        pool = Parallel(count, "loky", "generator", batch_size=1, idle_worker_timeout=10)
        length = int(np.clip(_RUN_ENTRIES // n, _FEWEST_SITES, _MOST_SITES))
        convert, variants, odd = delayed(_converted), list[tuple[Any, ...]](), 0
        with (
            progress_bar(self.verbose, f"Reading {path}", total, " variants") as advance,
            tempfile.TemporaryDirectory(dir=self.cache) as folder,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", module="joblib")  # of tasks that an error cancels
            scratch = Path(folder).resolve()
            tasks = (
                convert(str(path), run, self.dosages, scratch / f"{number}.rows")
                for number, run in enumerate(runs(length, scratch))
            )
            with closing(pool(tasks)) as results:
                for rows, own, unread in results:
                    file.write(rows.read_bytes())
                    rows.unlink()
                    variants += own
                    odd += unread
                    advance(len(own))
                    if len(variants) >= _ENOUGH_SITES and 2 * odd > n * len(variants):
                        break
        if not variants:
            raise ValueError(f"{path} has no variants.")
        if 2 * odd > n * len(variants):
            remedy = f" To read any dosages, give {option('dosages', True)}." * (not self.dosages)
            raise ValueError(
                f"{path}: most calls are polyploid, or have no GT field. At most diploid calls can "
                f"be read.{remedy}"
            )
        return dict(zip(_FIELDS, zip(*variants, strict=True), strict=True)) | {"odd": odd}


def _passing(name: str, X: Genotypes, failed: np.ndarray) -> Genotypes:
    remedy = option("keep_failed", True)
    log.info(
        "%s: %d variant[ fails|s fail] FILTER, and [is|are] left out. %s keeps [it|them].",
        name,
        failed.sum(),
        remedy,
    )
    passing = X[:, ~failed]
    passing._unfiltered = X
    return passing


def read_files(
    paths: Paths,
    suffix: str,
    read: Callable[[Conversion, str], Genotypes],
    has_dosages: Callable[[str], bool],
    how: Conversion,
) -> Genotypes:
    """`read_each`. If `how` leaves it open, dosages are read where any of the files has them."""
    stems = expanded(paths, suffix)
    dosages = any(map(has_dosages, stems)) if how.dosages is None else how.dosages
    X = read_each(stems, suffix, partial(read, replace(how, dosages=dosages)))
    if not X.shape[1]:
        remedy = option("keep_failed", True)
        raise ValueError(f"Every site of {stems[0]} fails FILTER. To use them, give {remedy}.")
    reason = (
        "as asked" if how.dosages is not None else f"as there are {'no ' * (not dosages)}dosages"
    )
    log.info("%s are read, %s.", "Dosages" if dosages else "Hard calls", reason)
    X._declined = how.dosages is False
    if dosages and how.dosages is None:
        whole, calls = list(map(os.path.abspath, stems)), partial(read, replace(how, dosages=False))
        X._reading = Reading(partial(read_each, whole, suffix, calls), *map(np.arange, X.shape))
    return X


@contextmanager
def _room(name: str, folder: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"{name} cannot be converted in {folder}: {error.strerror}. Give --cache a folder with "
            "more room.",
        ) from error
