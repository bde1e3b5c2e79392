"""Let several searches on one design share their passes over it.

A search that can share is a generator: it yields a list of `Query`, and is sent their answers.
"""

from __future__ import annotations

from collections.abc import Generator, Sequence
from itertools import chain, islice
from typing import Any, TypeVar

T = TypeVar("T")


def together(tasks: Sequence[Generator[Any, Any, T]]) -> list[T]:
    """Run the tasks in step, with one pass for the queries that they have at a time."""
    results: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
    while answers:
        queries = {}
        for number, answer in answers.items():
            try:
                queries[number] = tasks[number].send(answer)
            except StopIteration as ended:
                results[number] = ended.value
        listed = list(chain(*queries.values()))
        found = iter(listed[0].scan.answer(listed) if listed else ())
        answers = {number: list(islice(found, len(own))) for number, own in queries.items()}
    return [results[number] for number in range(len(tasks))]
