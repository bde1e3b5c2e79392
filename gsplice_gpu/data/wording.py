"""Messages that agree with their numbers, and that name an option as its user would give it."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_in_a_command = ContextVar("in a command", default=False)
_PLACE = re.compile(r"%[.\d]*[a-z%]|\[(?:([^][|]*)\|)?([^][|]*)\]")


@contextmanager
def naming_flags() -> Iterator[None]:
    token = _in_a_command.set(True)
    try:
        yield
    finally:
        _in_a_command.reset(token)


def for_user(in_python: str, in_a_command: str) -> str:
    return in_a_command if _in_a_command.get() else in_python


def option(name: str, value: Any = None) -> str:
    """A parameter, or its flag within a command; with a `value`, as it would be given."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return for_user(name, flag)
    switch = flag if value else f"--no-{flag[2:]}"
    return for_user(f"{name}={value!r}", switch if isinstance(value, bool) else f"{flag} {value}")


def counted(count: int, noun: str) -> str:
    """Such as "1 group" and "1,200 groups"."""
    return f"{count:,} {noun}{'s' * (int(count) != 1)}"


class Log(logging.LoggerAdapter):
    """In its messages, ``[s]`` and ``[is|are]`` agree with the last ``%d`` before them."""

    def __init__(self, name: str) -> None:
        super().__init__(logging.getLogger(name))

    def log(self, level: int, msg: object, *args: Any, **options: Any) -> None:
        values, single = iter(args), False

        def agreeing(found: re.Match[str]) -> str:
            nonlocal single
            if found[0].startswith("["):
                return (found[1] or "") if single else found[2]
            value = None if found[0] == "%%" else next(values)
            single = value == 1 if found[0] == "%d" else single
            return found[0]

        super().log(level, _PLACE.sub(agreeing, str(msg)), *args, **options)
