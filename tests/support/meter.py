"""What a fit asks of the mock GPU, and of the host, between one sweep and the next."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from gsplice_gpu.backend.cuda import CudaBackend
from gsplice_gpu.fitting import setup
from gsplice_gpu.fitting.analysis import Analysis
from gsplice_gpu.null.kinship.covariance import Covariance
from gsplice_gpu.null.ranks import RankBased
from gsplice_gpu.search.loop import Loop
from tests.support.gpu_arrays import OPERATIONS, waits

TRANSFERS = "upload", "download"


class Watched(np.ndarray):
    """A host array. Arithmetic on it is noted, and gives such arrays in turn."""

    note = None

    def __array_ufunc__(self, function, method, *arguments, **options):
        return _noted(getattr(function, method), arguments, options)

    def __array_function__(self, function, _, arguments, options):
        return _noted(function, arguments, options)


def _each(change, value):
    if isinstance(value, list | tuple):
        parts = [_each(change, own) for own in value]
        return type(value)(*parts) if hasattr(value, "_fields") else type(value)(parts)
    return change(value) if isinstance(value, np.ndarray) else value


def _noted(function, arguments, options):
    def plain(array):
        Watched.note("host arithmetic", array)
        return np.asarray(array)

    result = function(*_each(plain, arguments), **{k: _each(plain, v) for k, v in options.items()})
    return _each(lambda array: array.view(Watched), result)


class Meter:
    """Arrays that have an axis of one of the `lengths` count as being of the samples' length.

    Once the sweeps have settled, each doubtful group is tested by the model without it. The waits
    and launches of those tests are no sweep's, and are left out. Their other counts are not.
    """

    def __init__(self, monkeypatch, lengths):
        self._lengths, self._counts = set(lengths), Counter()
        self._sweeps, self._steps = [], []
        monkeypatch.setattr(Watched, "note", self._note)
        self._patch_backend(monkeypatch)
        problem_on, search = Analysis.problem_on, setup.Search
        extend, step = Covariance._extend, Covariance._step
        run, self._depth = Loop.run, 0

        def watched_problem(*arguments):
            problem = problem_on(*arguments)
            names = "y", "weights", "covariates"
            return replace(problem, **{n: getattr(problem, n).view(Watched) for n in names})

        def marked_search(*arguments):
            return search(*arguments[:-1], lambda _: self._sweeps.append(self._now()))

        def marked_run(*arguments):
            self._sweeps = self._sweeps or [self._now()]
            return run(*arguments)

        def apart(function, kinds=("waits", "launches")):
            def call(*arguments):
                before, self._depth = self._now(), self._depth + 1
                result = function(*arguments)
                self._depth -= 1
                for kind in kinds * (not self._depth):
                    # Waits and launches are counted apart, and the others directly.
                    sign = 1 if kind in ("waits", "launches") else -1
                    self._counts[kind] += sign * (self._now()[kind] - before[kind])
                return result

            return call

        def marked_extend(*arguments):
            self._steps.append([])
            extend(*arguments)

        def marked_step(*arguments):
            step(*arguments)
            self._steps[-1].append(self._now())

        monkeypatch.setattr(Analysis, "problem_on", watched_problem)
        monkeypatch.setattr(setup, "Search", marked_search)
        monkeypatch.setattr(Covariance, "_extend", marked_extend)
        monkeypatch.setattr(Covariance, "_step", marked_step)
        monkeypatch.setattr(Loop, "run", marked_run)
        monkeypatch.setattr(Loop, "_pruned", apart(Loop._pruned))
        once = "long transfers", "host arithmetic"  # the noise is dealt out once in a fit
        monkeypatch.setattr(RankBased._noise, "func", apart(RankBased._noise.func, once))

    def _patch_backend(self, monkeypatch):
        upload, stage = CudaBackend.upload, CudaBackend.stage
        download, download_all = CudaBackend.download, CudaBackend.download_all

        def staged(backend, *arguments):
            block = stage(backend, *arguments)
            self._counts["bytes of X"] += block.nbytes
            return block

        def sent(array):
            self._note("long transfers", array)
            return array

        for name, method in {
            "upload": lambda own, array: upload(own, sent(array)),
            "download": lambda own, array: (
                download(own, sent(array)).view(Watched)
                if self._lengths & set(array.shape)
                else download(own, array)
            ),
            "download_all": lambda own, *arrays: download_all(own, *map(sent, arrays)),
            "stage": staged,
        }.items():
            monkeypatch.setattr(CudaBackend, name, method)

    def _note(self, what, array):
        self._counts[what] += bool(self._lengths & set(array.shape))

    def _now(self):
        launches = OPERATIONS.total() - sum(OPERATIONS[name] for name in TRANSFERS)
        counts = {k: self._counts[k] for k in ("long transfers", "host arithmetic", "bytes of X")}
        totals = {"waits": waits(), "launches": launches}
        return counts | {kind: total - self._counts[kind] for kind, total in totals.items()}

    def total(self):
        return pd.Series(self._now())

    def sweeps(self):
        """A row for each: all that was done since the sweep before, or since the search began."""
        return pd.DataFrame(self._sweeps).diff()[1:]

    def iterations(self):
        """The same for the steps of the polygenic effect's solves."""
        return pd.concat([pd.DataFrame(own).diff()[1:] for own in self._steps])
