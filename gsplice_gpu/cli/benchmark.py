"""`gsplice devices --benchmark`: one simulated cohort on each device, phase by phase."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import click
import numpy as np
from scipy import special

from ..backend import HOST, Backend
from ..backend.placement import keep_copies
from ..backend.threads import own_threads
from ..columns.basis import frame_of
from ..columns.local_scan import LocalScan
from ..data.groups import index_groups
from ..data.wording import counted
from ..designs import open_local
from ..designs.genotypes import Genotypes
from ..estimators import GroupSplicingClassifier, GroupSplicingRegressor
from .benchmark_data import BLOCK, cohort, polygenic_trait

SAMPLES, VARIANTS, WINDOW = 20_000, 40_000, 20
#: Rounding may tip a group whose statistic is within this factor of its threshold.
_EDGE = 1.3
_SAME_SCORES = 0.98
FITS: dict[str, tuple[Any, dict[str, Any]]] = {
    "linear fit": (GroupSplicingRegressor, {}),
    "case/control fit": (GroupSplicingClassifier, {}),
    "mixed-model fit": (GroupSplicingRegressor, {"mixed": True, "effects": "adaptive"}),
}


class Found(NamedTuple):
    """The selected groups; those that are well past their threshold; the linear predictor."""

    groups: set[int]
    clear: set[int]
    scores: np.ndarray

    def strays(self, other: Found) -> set[int]:
        """The clear groups that `other` lacks, with no proxy of its own in their LD block."""
        proxies = {group * WINDOW // BLOCK for group in other.groups - self.groups}
        return {g for g in self.clear - other.groups if g * WINDOW // BLOCK not in proxies}

    def agrees_with(self, other: Found) -> bool:
        apart = np.var(self.scores - other.scores)
        close = apart <= (1 - _SAME_SCORES) * np.var(other.scores) + 1e-12
        return bool(close and not self.strays(other) and not other.strays(self))


def timed(backend: Backend, work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least of the seconds, and the result. Each run starts with X in the host's memory."""
    seconds = []
    for _ in range(repeats):
        keep_copies(backend)
        start, result = time.perf_counter(), work()
        backend.synchronize()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def _passes(backend: Backend, X: Genotypes, y: np.ndarray) -> dict[str, float]:
    """The seconds of each step that reads all of X once. A first run compiles its kernels."""
    (n, p), seconds = X.shape, dict[str, float]()
    seconds["placing X"], design = timed(backend, partial(open_local, X, backend), 2)
    if backend is HOST:  # it reads X where it lies
        seconds.clear()
    frame, one = frame_of(design, np.ones(n), np.zeros((n, 0)), True)[0], (y - y.mean())[None] / n
    with design, own_threads():
        read = partial(LocalScan, design, index_groups(WINDOW, p), frame, y)
        seconds["first read"], scan = timed(backend, read, 2)
        for name, work in {
            "X'r": partial(design.correlate, backend.upload(one), scan.centre),
            "X'R, 8 residuals": partial(
                design.correlate, backend.upload(one.repeat(8, 0)), scan.centre
            ),
            "X v": partial(design.combine, np.arange(p), scan.means, scan.first_products, True),
        }.items():
            seconds[name] = timed(backend, work, 4)[0]
    return seconds


def fit(
    name: str, backend: Backend, X: Genotypes, y: np.ndarray, repeats: int = 2
) -> tuple[float, Found]:
    """The seconds of one of `FITS`, and what it found."""
    kind, options = FITS[name]
    trait = y > np.quantile(y, 0.7) if kind is GroupSplicingClassifier else y
    model = kind(WINDOW, device=backend, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # those of the data, not of the device
        seconds = timed(backend, partial(model.fit, X, trait), repeats)[0]
    groups, importance = model.selected_groups_, model.summary()["importance"]
    used = np.count_nonzero(model.coef_.reshape(-1, WINDOW)[groups], axis=1)
    clear = importance > _EDGE * special.chdtri(used, model.error_rate / X.shape[1])
    scores = getattr(model, "decision_function", model.predict)(X)
    return seconds, Found(set(groups.tolist()), set(groups[clear].tolist()), scores)


def run(backends: Sequence[Backend]) -> bool:
    """Print a Markdown table. True if every device's fits agree with the first's."""
    X, agreed, first = cohort(SAMPLES, VARIANTS), True, dict[str, Found]()
    y, size = polygenic_trait(X), X.nbytes
    click.echo(
        f"\n{SAMPLES:,} samples x {VARIANTS:,} linked variants, {size / 1e6:,.0f} MB packed.\n"
    )
    click.echo("| Device | Phase | Seconds | Result |\n| --- | --- | --- | --- |")
    for backend in backends:
        for phase, seconds in _passes(backend, X, y).items():
            click.echo(
                f"| {backend.name} | {phase} | {seconds:.3g} | {size / seconds / 1e9:.3g} GB/s |"
            )
        for name in FITS:
            seconds, found = fit(name, backend, X, y)
            verdict = ""
            if first.setdefault(name, found) is not found:
                agreed &= (alike := found.agrees_with(first[name]))
                verdict = f", {'as on' if alike else 'FAILED: unlike'} {backends[0].name}"
            groups = counted(len(found.groups), "group")
            click.echo(f"| {backend.name} | {name} | {seconds:.3g} | {groups}{verdict} |")
    return agreed
