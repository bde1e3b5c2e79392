"""Where arrays live: the namespace, the device, transfers and the memory budget."""

from .base import HOST, Array, Backend, spans
from .choice import backend_of, choose_backend, to_host
from .placement import ColumnStore

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "ColumnStore",
    "backend_of",
    "choose_backend",
    "spans",
    "to_host",
]
