"""A progress bar for any single pass over X that turns out to be long."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

#: Seconds that a pass runs before its bar appears.
DELAY = 2.0
_shown = ContextVar("shown", default=False)


@contextmanager
def show_passes(shown: bool) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def pass_progress(total: int) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each amount of `total` that is done."""
    if not _shown.get():
        yield lambda _: None
        return
    layout = "Reading X: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, delay=DELAY, leave=False, bar_format=layout) as bar:
        yield bar.update
