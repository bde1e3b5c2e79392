"""How much more of the host's memory this process may take."""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

PROC, CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


class NotEnoughMemoryError(MemoryError, ValueError):
    """Raised before an allocation that would not fit, with a message that says what to do."""


class Limit(NamedTuple):
    spare: int
    name: str


def tightest_limit(unused: int = 0) -> Limit | None:
    """The least that is left under any limit that can be read.

    `unused` is address space that will be reserved but hardly touched, which only `ulimit` counts.
    """
    reserved = (Limit(spare - unused, name) for spare, name in _address_space())
    return min([*_machine(), *reserved, *_cgroups()], default=None)


def amount(size: float) -> str:
    return f"{size / 2**30:.1f} GiB" if size > 999 * 2**20 else f"{max(size, 0) / 2**20:.3g} MiB"


def _field(path: Path, name: str) -> int:
    """The number after `name` at the start of a line."""
    found = re.search(rf"^{name}:?\s+(\d+)", path.read_text("ascii", "replace"), re.MULTILINE)
    if found is None:
        raise ValueError(f"{path} has no {name}")
    return int(found[1])


def _machine() -> Iterator[Limit]:
    try:
        spare = 1024 * sum(_field(PROC / "meminfo", name) for name in ("MemAvailable", "SwapFree"))
        yield Limit(spare, "this machine's free memory")
    except (OSError, ValueError):
        with suppress(AttributeError, OSError, ValueError):
            pages = os.sysconf("SC_PHYS_PAGES")
            yield Limit(pages * os.sysconf("SC_PAGE_SIZE"), "this machine's memory")


def _address_space() -> Iterator[Limit]:
    if sys.platform == "linux":
        import resource

        kinds = {resource.RLIMIT_AS: ("VmSize", "-v"), resource.RLIMIT_DATA: ("VmData", "-d")}
        for kind, (field, flag) in kinds.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                with suppress(OSError, ValueError):
                    used = 1024 * _field(PROC / "self/status", field)
                    yield Limit(limit - used, f"the limit set by `ulimit {flag}`")


def cgroup_folders(controller: str) -> Iterator[tuple[Path, bool]]:
    """The folders of this process's control group and those above it; True for version 2."""
    try:
        lines = (PROC / "self/cgroup").read_text("utf-8", "replace").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            root, own = CGROUPS / controller if controllers else CGROUPS, Path(path.lstrip("/"))
            yield from ((root / part, not controllers) for part in (own, *own.parents))


def _cgroups() -> Iterator[Limit]:
    """Cached files, such as a mapped .bed, can be given back and so do not count as used."""
    for folder, unified in cgroup_folders("memory"):
        limit = "memory.max" if unified else "memory.limit_in_bytes"
        used = ("anon", "shmem") if unified else ("total_rss", "total_shmem")
        with suppress(OSError, ValueError):  # "max" means no limit
            allowed = int((folder / limit).read_text("ascii"))
            taken = sum(_field(folder / "memory.stat", name) for name in used)
            yield Limit(allowed - taken, "the memory limit of this job or container")
