"""What each CUDA kernel computes, by the CPU's own kernels, so that the mock can fit a cohort.

The first split of each output gets the whole sum. `cuda_on_cpu` runs the source itself.
"""

import re

import numpy as np

from gsplice_gpu.designs import self_check
from gsplice_gpu.designs.codes import coding_of, unpack
from gsplice_gpu.kernels import counts_cpu, packed_cpu, products_cpu
from gsplice_gpu.kernels.packed_cuda import SCORINGS, SIDE
from tests.support import simulated_cupy
from tests.support.gpu_arrays import OPERATIONS, bare


def _vectors(fours, scales, stride):
    """(parts, rows, length), from `DeviceLimbs`."""
    values = (256.0 * fours[..., 0, :] + fours[..., 1, :]) * scales[:, :, None, None, None]
    rows, _, _, parts, _ = values.shape
    values = values.reshape(rows, -1, stride, parts, 4)
    return values.transpose(3, 0, 1, 4, 2).reshape(parts, rows, -1)


def _used(mask):
    return unpack(np, mask[None], 4 * len(mask))[0] > 0


def products(rows, _tiles, _run, variants, _count, _bundles, fours, scales, worths, out):
    origin, steps, missing, mark = SCORINGS[bits := 2 * rows.itemsize]
    (vectors,), means = (
        _vectors(fours, scales, 8 // bits),
        (worths * mark + missing) / steps + origin,
    )
    sums = products_cpu.products(rows, variants, products_cpu.rounded(rows, vectors), means)
    out[0] = steps * (sums - (origin - means)[:, None] * vectors.sum(axis=1))


def combinations(rows, _tiles, _run, variants, count, _bundles, fours, scales, out):
    origin, steps, missing, mark = SCORINGS[2 * rows.itemsize]
    coef, on_marks = _vectors(fours, scales, 1)[:, :, :count]

    def about(vectors, mean):
        return products_cpu.combinations(rows, variants, vectors, np.full(count, mean))

    # About this mean, a missing call's own score is the 0 that those kernels give it.
    scores = steps * about(coef, origin + missing / steps) + missing * coef.sum(axis=1)[:, None]
    gaps = on_marks.sum(axis=1)[:, None] - about(on_marks, 0.0) + about(on_marks, 1.0)
    out[0] = scores + mark * gaps


def counts(rows, _tiles, _run, variants, _groups, _size, mask, out):
    samples, values = np.flatnonzero(_used(mask)), coding_of(rows).values
    for own, listed in zip(out[0], variants, strict=True):
        zeros = np.zeros(len(listed))
        s, o = (
            packed_cpu.gather(rows, listed, samples, v, zeros) for v in (values - 1, 0 * values + 1)
        )
        own[...] = s @ s.T, s @ o.T, o @ o.T


def crosses(rows, _tiles, _run, variants, _squares, centres, mask, out):
    """By strips of the squares that have the same variants down."""
    starts = np.flatnonzero(np.diff(variants[:, 0], axis=0, prepend=-1).any(axis=1))
    for strip in map(slice, starts, [*starts[1:], None]):
        listed, means = (np.append(a[strip, 1], a[strip][0, 0]) for a in (variants, centres + 1))
        sums = counts_cpu.cross(rows, listed, len(listed) - SIDE, means, _used(mask))
        out[0, strip] = sums[:, :-SIDE].reshape(SIDE, -1, SIDE).swapaxes(0, 1)


def decode(rows, _tiles, variants, samples, length, width, scales, fills, centres, out):
    values = packed_cpu.gather(rows, variants, samples, coding_of(rows).values, fills + centres)
    out[...] = ((values - centres[:, None]) * scales).reshape(-1, width, length).mT


def repack(rows, _tiles, samples, length, _words, out):
    out[:, : -(-length // 4)] = packed_cpu.repack(rows, samples)


class QuickKernels:
    def get_function(self, name):
        def launch(_grid, _block, arguments):
            OPERATIONS[name] += 1
            *given, out = bare(arguments)
            out[...] = 0
            globals()[re.match(r"\w+", name)[0]](*given, out)

        return launch


def install(monkeypatch):
    """A mock GPU with these kernels, which are spared the self-check."""
    cupy = simulated_cupy.install(monkeypatch, QuickKernels())
    self_check._verdicts["cuda:0"] = True
    return cupy
