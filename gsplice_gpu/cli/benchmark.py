"""`gsplice devices --benchmark`: one simulated cohort on each device, phase by phase."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click
import numpy as np
import pandas as pd

from ..backend import HOST, Backend
from ..backend.threads import own_threads
from ..columns.basis import frame_of
from ..columns.local_scan import LocalScan
from ..data.groups import index_groups
from ..data.wording import counted
from ..designs import open_local
from ..designs.codes import CALLS
from ..designs.genotypes import Bed, Genotypes, packed_bytes
from ..estimators import GroupSplicingClassifier, GroupSplicingRegressor

SAMPLES, VARIANTS = 20_000, 40_000
_WINDOW, _BLOCK, _FOUNDERS, _MOSAICS, _CAUSAL_SHARE = 20, 100, 24, 500, 0.005
_SAME_GROUPS, _SAME_SCORES = 0.9, 0.99  # rounding may tip a group at its threshold
_FITS: dict[str, tuple[Any, dict[str, Any]]] = {
    "linear fit": (GroupSplicingRegressor, {}),
    "case/control fit": (GroupSplicingClassifier, {}),
    "mixed-model fit": (GroupSplicingRegressor, {"mixed": True, "effects": "adaptive"}),
}


def simulate(n: int, p: int) -> tuple[Genotypes, np.ndarray]:
    """Genotypes in blocks of linkage, and a polygenic trait with a heritability of a half."""
    rng, rows = np.random.default_rng(0), []
    for _ in range(p // _BLOCK):
        founders = rng.random((_BLOCK, _FOUNDERS)).argsort(axis=1) < rng.integers(
            2, 13, (_BLOCK, 1)
        )
        switches = np.cumsum(rng.random((_BLOCK, 2 * _MOSAICS)) < 0.03, axis=0)
        sources = np.take_along_axis(
            rng.integers(_FOUNDERS, size=switches.shape), switches % _BLOCK, 0
        )
        copies = np.take_along_axis(founders, sources, 1).reshape(_BLOCK, 2, -1).sum(axis=1)
        rows.append(CALLS.pack(CALLS.encode(copies).take(rng.integers(_MOSAICS, size=n), axis=1)))
    variants = pd.DataFrame({"id": np.arange(p).astype(str), "allele1": "A"})
    X = Genotypes([Bed(np.vstack(rows), n, p)], pd.DataFrame(index=range(n)), variants)
    causal = rng.choice(p, round(_CAUSAL_SHARE * p), replace=False)
    genetic = X[:, causal].to_numpy() @ rng.standard_normal(len(causal))
    return X, genetic / genetic.std() + rng.standard_normal(n)


def _timed(backend: Backend, work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least of the seconds, and the result."""
    seconds = []
    for _ in range(repeats):
        start, result = time.perf_counter(), work()
        backend.synchronize()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def _passes(backend: Backend, X: Genotypes, y: np.ndarray) -> dict[str, float]:
    """The seconds of each step that reads all of X once. A first run compiles its kernels."""
    (n, p), seconds = X.shape, dict[str, float]()
    seconds["placing X"], design = _timed(backend, partial(open_local, X, backend), 2)
    if backend is HOST:  # it reads X where it lies
        seconds.clear()
    frame, one = frame_of(design, np.ones(n), np.zeros((n, 0)), True)[0], (y - y.mean())[None] / n
    with design, own_threads():
        read = partial(LocalScan, design, index_groups(_WINDOW, p), frame, y)
        seconds["first read"], scan = _timed(backend, read, 2)
        for name, work in {
            "X'r": partial(design.correlate, backend.upload(one), scan.centre),
            "X'R, 8 residuals": partial(
                design.correlate, backend.upload(one.repeat(8, 0)), scan.centre
            ),
            "X v": partial(design.combine, np.arange(p), scan.means, scan.first_products, True),
        }.items():
            seconds[name] = _timed(backend, work, 4)[0]
    return seconds


def _fit(name: str, backend: Backend, X: Genotypes, y: np.ndarray) -> tuple[float, Any]:
    """The seconds, with the groups and the linear predictor."""
    kind, options = _FITS[name]
    trait = y > np.quantile(y, 0.7) if kind is GroupSplicingClassifier else y
    model = kind(_WINDOW, device=backend, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # those of the data, not of the device
        seconds = _timed(backend, partial(model.fit, X, trait), 2)[0]
    scores = getattr(model, "decision_function", model.predict)(X)
    return seconds, (set(model.selected_groups_.tolist()), scores)


def _agree(ours: tuple[set[int], np.ndarray], theirs: tuple[set[int], np.ndarray]) -> bool:
    alike = len(ours[0] & theirs[0]) >= _SAME_GROUPS * len(ours[0] | theirs[0])
    return alike and np.var(ours[1] - theirs[1]) <= (1 - _SAME_SCORES) * np.var(theirs[1]) + 1e-12


def run(backends: Sequence[Backend]) -> bool:
    """Print a Markdown table. True if every device's fits agree with the first's."""
    (X, y), agreed = simulate(SAMPLES, VARIANTS), True
    first: dict[str, tuple[set[int], np.ndarray]] = {}
    size = packed_bytes(X)
    click.echo(
        f"\n{SAMPLES:,} samples x {VARIANTS:,} linked variants, {size / 1e6:,.0f} MB packed.\n"
    )
    click.echo("| Device | Phase | Seconds | Result |\n| --- | --- | --- | --- |")
    for backend in backends:
        for phase, seconds in _passes(backend, X, y).items():
            click.echo(
                f"| {backend.name} | {phase} | {seconds:.3g} | {size / seconds / 1e9:.3g} GB/s |"
            )
        for name in _FITS:
            seconds, found = _fit(name, backend, X, y)
            verdict = ""
            if first.setdefault(name, found) is not found:
                agreed &= (alike := _agree(found, first[name]))
                verdict = f", {'as on' if alike else 'FAILED: unlike'} {backends[0].name}"
            groups = counted(len(found[0]), "group")
            click.echo(f"| {backend.name} | {name} | {seconds:.3g} | {groups}{verdict} |")
    return agreed
