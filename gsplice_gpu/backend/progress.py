"""Progress bars, with one for any single pass over X that turns out to be long."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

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
def progress_bar(shown: bool, **layout: Any) -> Iterator[Callable[[int], object]]:
    """Gives a function to call with each amount that is done. `layout` is for tqdm."""
    if not shown:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(**layout) as bar:
        yield bar.update


def pass_progress(total: int) -> AbstractContextManager[Callable[[int], object]]:
    layout = "Reading X: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return progress_bar(_shown.get(), total=total, delay=DELAY, leave=False, bar_format=layout)
