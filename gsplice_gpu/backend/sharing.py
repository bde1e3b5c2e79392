"""Count the processes that are fitting on one GPU, so that each takes only its share of it.

Each holds a lock on an empty file in the temporary folder. The system lifts a lock when its process
ends, however that happens. Where files cannot be locked, a process counts only itself.
"""

from __future__ import annotations

import os
import sys
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path


def _try_lock(descriptor: int, shared: bool) -> bool:
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _leave(descriptor: int, path: str, owner: int) -> None:
    os.close(descriptor)
    if os.getpid() == owner:
        with suppress(OSError):
            os.unlink(path)


class Seat:
    """This process's place on the GPU with that `address`, for as long as the object lives."""

    def __init__(self, address: str) -> None:
        self._prefix = f"gsplice-gpu-{address.replace(':', '.')}-"
        with suppress(OSError):
            descriptor, draft = tempfile.mkstemp("", f"{self._prefix}{os.getpid()}-")
            weakref.finalize(self, _leave, descriptor, path := f"{draft}.lock", os.getpid())
            _try_lock(descriptor, False)
            os.chmod(draft, 0o444)  # for other users' processes
            os.rename(draft, path)  # only now, or another might find it unlocked

    def processes(self) -> int:
        """The number that have a seat there, this one included."""
        found = {str(os.getpid())}
        with suppress(OSError):
            for path in Path(tempfile.gettempdir()).glob(f"{self._prefix}*.lock"):
                with suppress(OSError):
                    if _is_held(path):
                        found.add(path.name.removeprefix(self._prefix).partition("-")[0])
                    else:
                        path.unlink()
        return len(found)


def _is_held(path: Path) -> bool:
    descriptor = os.open(path, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0))
    try:
        return not _try_lock(descriptor, True)
    finally:
        os.close(descriptor)
