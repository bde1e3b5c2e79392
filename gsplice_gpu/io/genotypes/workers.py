"""Run generators in processes of their own, and take their items in turn.

The readers of BGEN and VCF hold Python's lock, so threads would not help. These are plain
subprocesses: `multiprocessing` would run a user's script again in each.
"""

from __future__ import annotations

import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, suppress
from itertools import cycle
from logging.handlers import QueueHandler
from queue import Queue
from tempfile import TemporaryDirectory
from threading import Thread
from typing import IO, Any, TypeVar, cast

T = TypeVar("T")
_AHEAD = 2  # items that a worker may hold, so that it need not wait for the others
_START = f"import gc; gc.disable(); import {__name__} as w; gc.freeze(); gc.enable(); w.serve()"


def in_turn(tasks: Sequence[Callable[[], Iterator[T]]]) -> Generator[T]:
    """An item of each task, again and again, until one has no more. Tasks must be picklable.

    Their errors are raised here, and what they log is logged here, once.
    """
    command, said = [sys.executable, "-P", "-c", _START], set[str]()
    settings = {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    streams: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with ExitStack() as stack:
        # A worker that is killed cannot remove its own files.
        settings["TMPDIR"], workers = stack.enter_context(TemporaryDirectory()), []
        for _ in tasks:
            process = subprocess.Popen(
                command, env=os.environ | settings, stderr=subprocess.DEVNULL, **streams
            )
            workers.append(stack.enter_context(process))
            stack.callback(process.kill)
            _widen(cast(IO[bytes], process.stdout))
        for worker, task in zip(workers, tasks, strict=True):
            with suppress(BrokenPipeError), cast(IO[bytes], worker.stdin) as pipe:
                pickle.dump(task, pipe)
        for worker in cycle(workers):
            while isinstance(item := _received(worker), logging.LogRecord):
                if item.getMessage() not in said:
                    said.add(item.getMessage())
                    logging.getLogger(item.name).log(item.levelno, "%s", item.getMessage())
            if isinstance(item, StopIteration):
                return
            if isinstance(item, Exception):
                raise item
            yield item


def _widen(pipe: IO[bytes]) -> None:
    """At Linux's usual 64 kB, both ends wait for each other a hundred times in an item."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, 1 << 20)


def _received(worker: subprocess.Popen[Any]) -> Any:
    try:
        return pickle.load(cast(IO[bytes], worker.stdout))
    except (EOFError, pickle.UnpicklingError):
        raise OSError(
            f"A process that was reading the file ended with status {worker.wait()}. The file may "
            "be damaged, or memory short. --threads 1 reads it without such processes."
        ) from None


def serve() -> None:
    """A worker's life: a task comes on standard input, and its items go to standard output."""
    items: Queue[Any] = Queue(_AHEAD)
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a library may print

    def send() -> None:
        try:
            while not isinstance(item := items.get(), Exception):
                pickle.dump(item, pipe, pickle.HIGHEST_PROTOCOL)
                pipe.flush()
            pickle.dump(item, pipe)
            pipe.flush()
        finally:  # also if the parent has gone
            os._exit(0)

    class Handler(QueueHandler):
        def enqueue(self, record: logging.LogRecord) -> None:
            items.put(record)

    logging.getLogger(__name__.partition(".")[0]).addHandler(Handler(items))
    (sender := Thread(target=send, daemon=True)).start()
    try:
        for item in pickle.load(sys.stdin.buffer)():
            items.put(item)
        items.put(StopIteration())
    except Exception as error:
        items.put(error)
    sender.join()
