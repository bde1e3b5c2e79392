"""Load the libraries for a process that runs one command, less the parts that no command uses."""

from __future__ import annotations

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

#: SciPy copies every name of NumPy's, which would load these.
_UNUSED = ("f2py", "testing", "ctypeslib", "polynomial", "fft")
#: M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, in bytes.
_MALLOC_OPTIONS = {-1: 64 << 20, -3: 32 << 20}


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


@contextmanager
def loading_libraries() -> Iterator[None]:
    """Enter it before NumPy is imported. All that is left out can still be imported later."""
    gc.disable()  # imports make no garbage, and what they make need never be searched for any
    _keep_freed_memory()
    try:
        _load()
        yield
    finally:
        gc.freeze()
        gc.enable()


def _keep_freed_memory() -> None:
    """glibc would give back each large temporary, and the next would be faulted in again."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        for option, size in _MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


def _load() -> None:
    import numpy

    for name in set(_UNUSED) - set(vars(numpy)):
        setattr(numpy, name, _Deferred(f"numpy.{name}"))
    # pandas loads Arrow wherever it is installed, and copies text into it and out again.
    sys.modules["pyarrow"] = None  # type: ignore[assignment]
    try:
        import pandas  # noqa: F401
    finally:
        del sys.modules["pyarrow"]
