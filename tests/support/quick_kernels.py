"""What each CUDA kernel computes, by the CPU's own kernels, so that the mock can fit a cohort.

The first split of each output gets the whole sum. `cuda_on_cpu` runs the source itself.
"""

import re

import numpy as np

from gsplice_gpu.designs import self_check
from gsplice_gpu.designs.codes import coding_of, unpack
from gsplice_gpu.kernels import counts_cpu, packed_cpu, products_cpu
from gsplice_gpu.kernels.integer_loops import SCORES
from gsplice_gpu.kernels.packed_cuda import SIDE
from gsplice_gpu.kernels.precision import LARGEST
from tests.support import simulated_cupy
from tests.support.gpu_arrays import OPERATIONS, bare

_MARKS = {2: 1, 8: -128}


def _used(mask):
    return unpack(np, mask[None], 4 * len(mask))[0] > 0


def _plain(parts, limbs, stretches, count):
    """Here the limbs are plain 16-bit integers, (parts, count, stretches, entries)."""
    return limbs.view(np.int16).reshape(parts, count + -count % 4, stretches, -1)[:, :count]


def split(parts, bits, values, length, stretches, count, each, means, limbs, scales):
    origin, steps, missing = SCORES[bits]
    whole = _plain(parts, limbs, stretches, count).reshape(parts, len(values), each, stretches, -1)
    left, levels = np.zeros((parts, len(values), whole[0, 0, 0].size)), np.ones(whole[0, 0, 0].size)
    left[0, :, :length] = values
    if parts == 2:
        levels[:length] = origin - means
        left[1, :, :length] = values * (-levels[:length] * steps - missing) / _MARKS[bits]
    left = left.reshape(whole[:, :, 0].shape)
    unit = np.abs(left).max(axis=(0, 3)) / LARGEST + 1e-280
    unit = np.where(np.isfinite(unit), 2 ** np.ceil(np.log2(unit)) if each > 1 else unit, np.nan)
    left = np.nan_to_num(left / unit[..., None])
    for limb in range(each):
        whole[:, :, limb] = np.rint(left)
        totals = np.sum(whole[0, :, limb] * levels.reshape(stretches, -1), axis=2)
        scales[:, limb::each] = np.stack([unit, unit * totals]).T
        left, unit = (left - whole[:, :, limb]) * 2 * LARGEST, unit / (2 * LARGEST)


def _vectors(parts, limbs, scales, count, each):
    """What the limbs add up to, (parts, vectors, padded length)."""
    values = _plain(parts, limbs, len(scales), count) * scales.T[0, :, :, None]
    return values.reshape(parts, count // each, each, -1).sum(axis=2)


def products(_sheets, _bits, rows, _tiles, _splits, variants, _listed, means, *rest):
    (vectors,), out = _vectors(1, *rest[:-1]), rest[-1]
    out[0] = products_cpu.products(rows, variants, products_cpu.rounded(rows, vectors), means)


def combinations(_sheets, bits, rows, _tiles, _splits, variants, listed, *rest):
    (origin, steps, missing), (_, scales, _, each, out) = SCORES[bits], rest
    coef, on_marks = _vectors(2, *rest[:-1])[:, :, :listed]

    def about(vectors, mean):
        return products_cpu.combinations(rows, variants, vectors, np.full(listed, mean))

    # About this mean, a missing call's own score is the 0 that those kernels give it.
    scores = steps * about(coef, origin + missing / steps) + missing * coef.sum(axis=1)[:, None]
    gaps = on_marks.sum(axis=1)[:, None] - about(on_marks, 0.0) + about(on_marks, 1.0)
    levels = scales[:, :, 1].reshape(len(scales), -1, each).sum(axis=(0, 2))
    out[0] = (scores + _MARKS[bits] * gaps) / steps + levels[:, None]


def counts(rows, _tiles, _splits, variants, _groups, _size, mask, out):
    samples, values = np.flatnonzero(_used(mask)), coding_of(rows).values
    for own, listed in zip(out[0], variants, strict=True):
        zeros = np.zeros(len(listed))
        s, o = (
            packed_cpu.gather(rows, listed, samples, v, zeros) for v in (values - 1, 0 * values + 1)
        )
        own[...] = s @ s.T, s @ o.T, o @ o.T


def crosses(rows, _tiles, _splits, variants, _squares, centres, mask, out):
    """By strips of the squares that have the same variants down."""
    starts = np.flatnonzero(np.diff(variants[:, 0], axis=0, prepend=-1).any(axis=1))
    for strip in map(slice, starts, [*starts[1:], None]):
        listed, means = (np.append(a[strip, 1], a[strip][0, 0]) for a in (variants, centres + 1))
        sums = counts_cpu.cross(rows, listed, len(listed) - SIDE, means, _used(mask))
        out[0, strip] = sums[:, :-SIDE].reshape(SIDE, -1, SIDE).swapaxes(0, 1)


def decode(_bits, rows, _tiles, variants, samples, length, width, scales, fills, centres, out):
    values = packed_cpu.gather(rows, variants, samples, coding_of(rows).values, fills + centres)
    out[...] = ((values - centres[:, None]) * scales).reshape(-1, width, length).mT


def repack(_bits, rows, _tiles, _listed, samples, length, _words, out):
    out[:, : -(-length // 4)] = packed_cpu.repack(rows, samples)


class QuickKernels:
    def get_function(self, name):
        def launch(_grid, _block, arguments):
            OPERATIONS[name] += 1
            *given, out = bare(arguments)
            out[...] = 0
            function, *constants = re.findall(r"\w+", name)
            globals()[function](*map(int, constants), *given, out)

        return launch


def install(monkeypatch):
    """A mock GPU with these kernels, which are spared the self-check."""
    cupy = simulated_cupy.install(monkeypatch, QuickKernels())
    self_check._verdicts["cuda:0"] = True
    return cupy
