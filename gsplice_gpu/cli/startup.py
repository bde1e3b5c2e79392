"""Load the libraries for a process that runs one command, less the parts that no command uses."""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

#: SciPy copies every name of NumPy's, which would load these.
_UNUSED = ("f2py", "testing", "ctypeslib", "polynomial", "fft")


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def load_libraries() -> None:
    """Call it before NumPy is imported. All that is left out can still be imported later."""
    import numpy

    for name in set(_UNUSED) - set(vars(numpy)):
        setattr(numpy, name, _Deferred(f"numpy.{name}"))
    # pandas loads Arrow wherever it is installed, and copies text into it and out again.
    sys.modules["pyarrow"] = None  # type: ignore[assignment]
    try:
        import pandas  # noqa: F401
    finally:
        del sys.modules["pyarrow"]
