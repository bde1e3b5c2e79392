"""How much memory the host has."""

from __future__ import annotations

import os


def host_bytes() -> int | None:
    """The machine's physical memory, where the system tells."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return None
