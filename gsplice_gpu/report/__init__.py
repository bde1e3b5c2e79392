"""The HTML report of a fit: one file, with no script and nothing to fetch."""

from .page import Context, render

__all__ = ["Context", "render"]
