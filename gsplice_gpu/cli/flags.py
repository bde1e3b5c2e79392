"""Kinds of flag, and the help that lists them in sections."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import click
from click import option

FILE = click.Path(dir_okay=False, path_type=Path)
_RANGE = re.compile(r"(; )?([\d.]+<=)?x[<>]=[\d.]+")  # click's note of a number's limits

Decorator = Callable[[Any], Any]


def sections_of(
    parameters: Sequence[click.Parameter], ctx: click.Context
) -> dict[str, list[tuple[str, str]]]:
    """By title, each option's flags and help: for --help, and for the manual."""
    sections: dict[str, list[tuple[str, str]]] = {}
    for parameter in parameters:
        if record := parameter.get_help_record(ctx):
            text = _RANGE.sub("", record[1]).removesuffix("  []")
            title = getattr(parameter, "section", "Running")
            sections.setdefault(title, []).append((record[0], text))
    return sections


class Sectioned(click.Command):
    """A command whose help lists its options under the titles that `section` gave them."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a flag that is given several values, of which click would keep the last."""
        given, left = list(args), super().parse_args(ctx, args)
        twins = [copy(own) for own in self.params if isinstance(own, click.Option)]
        single = [own for own in twins if not own.multiple and not own.is_flag]
        for own in single:
            own.multiple = True
        values = click.Command(self.name, params=list(twins)).make_parser(ctx).parse_args(given)[0]
        for own in single:
            if isinstance(listed := values.get(str(own.name)), list) and len(set(listed)) > 1:
                raise click.UsageError(f"{own.opts[0]} is given {len(listed)} times; give it once.")
        return left

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, records in sections_of(self.get_params(ctx), ctx).items():
            with formatter.section(title):
                formatter.write_dl(records, col_max=26)


def all_of(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def section(title: str, *options: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        known = len(getattr(command, "__click_params__", ()))
        command = all_of(*options)(command)
        for parameter in command.__click_params__[known:]:
            parameter.section = title
        return command

    return apply


def number_or_cv(_context: Any, _parameter: Any, value: str) -> float | str:
    try:
        return value if value == "cv" else float(value)
    except ValueError:
        raise click.BadParameter(f"{value!r} is neither a number nor 'cv'.") from None


def _split(_context: Any, _parameter: Any, values: tuple[str, ...]) -> list[str]:
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


def _lists(context: Any, parameter: Any, values: tuple[str, ...]) -> list[list[str]]:
    return [[] if value == "auto" else _split(context, parameter, (value,)) for value in values]


def one_file(flag: str, text: str, **details: Any) -> Decorator:
    return option(flag, **{"type": FILE, **details}, help=text)


def many_files(flag: str, text: str) -> Decorator:
    return option(flag, type=FILE, multiple=True, help=f"{text} May be repeated.")


def listed_names(flag: str, text: str) -> Decorator:
    return option(flag, metavar="A,B", multiple=True, callback=_split, help=text)


def table_columns(flag: str, metavar: str, what: str) -> Decorator:
    text = f"{what}, by heading or number. Needed only if they are not recognised."
    return option(flag, metavar=metavar, multiple=True, callback=_lists, help=text)


def for_each_file(
    arguments: SimpleNamespace, files: str, columns: str
) -> Iterator[tuple[Path, list[str]]]:
    """Pair the files of one flag with the columns of another, given once or once for each."""
    paths, lists = getattr(arguments, files) or (), getattr(arguments, columns)
    paths = [paths] if isinstance(paths, Path) else paths
    if lists and len(lists) not in (min(len(paths), 1), len(paths)):
        raise ValueError(
            f"--{columns.replace('_', '-')} names columns of --{files}. Give it once, or once for "
            f"each of the {len(paths)} files, with 'auto' for a file that needs none."
        )
    return zip(paths, lists * len(paths) or [[]] * len(paths), strict=False)


def optional_limit(flag: str, largest: float, usual: float, text: str) -> Decorator:
    details: dict[str, Any] = {
        "type": click.FloatRange(0, largest),
        "is_flag": False,
        "flag_value": usual,
    }
    return option(flag, metavar="[X]", help=f"{text} Without X, {usual}.", default=None, **details)
