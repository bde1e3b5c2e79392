"""Progress bars on a terminal, and plain lines in a log; also for any long pass over X."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

#: Seconds that a pass runs before its bar appears.
DELAY = 2.0
_DELAYS_PER_LINE = 30  # where standard error is not a terminal
_shown = ContextVar("shown", default=False)


@contextmanager
def show_passes(shown: bool) -> Iterator[None]:
    token = _shown.set(shown)
    try:
        yield
    finally:
        _shown.reset(token)


def say(text: str) -> None:
    """Explain a wait, where passes are shown."""
    if _shown.get() and sys.stderr is not None:
        print("\r" * sys.stderr.isatty() + text, file=sys.stderr)


class _Lines:
    def __init__(self, title: str, total: int | None, unit: str) -> None:
        self._title, self._total, self._unit, self.done = title, total, unit, 0
        self._note = ""
        self._started = self._last = time.monotonic()

    def advance(self, amount: int, note: str = "") -> None:
        self.done, self._note = self.done + amount, note and f", {note},"
        if time.monotonic() - self._last >= _DELAYS_PER_LINE * DELAY:
            self.write()

    def write(self) -> None:
        self._last = time.monotonic()
        unit = self._unit.removesuffix("s" * (self.done == 1))
        done = f"{self.done}/{self._total}" if self._total else f"{self.done:,}{unit}"
        print(
            f"{self._title}: {done}{self._note} after {self._last - self._started:.0f} s.",
            file=sys.stderr,
        )


@contextmanager
def progress_bar(
    shown: bool, desc: str, total: int | None = None, unit: str = "", **layout: Any
) -> Iterator[Callable[..., object]]:
    """Gives a function to call with each amount that is done, and a note. `layout` is for tqdm."""
    if not shown or sys.stderr is None:
        yield lambda *_: None
    elif sys.stderr.isatty():
        from tqdm import tqdm

        with tqdm(desc=desc, total=total, unit=unit or "it", **layout) as bar:

            def advance(amount: int, note: str = "") -> None:
                bar.set_postfix_str(note, refresh=False)
                bar.update(amount)

            yield advance
    else:
        lines = _Lines(desc, total, unit)
        yield lines.advance
        if lines.done and layout.get("leave", True):
            lines.write()


def pass_progress(total: int) -> AbstractContextManager[Callable[[int], object]]:
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return progress_bar(
        _shown.get(), "Reading X", total, delay=DELAY, leave=False, bar_format=layout
    )


def step_progress(title: str) -> AbstractContextManager[Callable[[int], object]]:
    """For a solve that takes an unknown number of passes."""
    return progress_bar(_shown.get(), title, unit=" steps", delay=DELAY, leave=False)
