"""Numba kernels for Gram matrices of genotypes under equal weights, by counting: see `counts`.

A variant becomes three *planes* of one bit a sample: s is 0; s is −1 where it is not 0; the
call is missing. Word w of a plane interleaves words w and W + w of the packed row.
"""

from __future__ import annotations

import numpy as np

from ..backend.threads import in_parallel
from .bits import TALLIES, both, differ, drain, either, has_avx2, plus, read, tally, without, zeros
from .counts import LOW_BITS, centred_product, sample_mask
from .simd import helper, kernel, load_word, popcount, store
from .tiles import aligned

helper(centred_product)
_ONE = np.uint64(1)
_RUN = 8 * TALLIES  # words between drains
_STRETCH, _HEIGHT = 2 * _RUN, 16  # the words and variants that stay in the second-level cache
#: By a call's place in a byte, and the byte: s + 1, and above it 1 if the call is missing.
LOOKED_UP = np.array([2, 1 + (1 << 32), 1, 0])[np.arange(256) >> np.arange(0, 8, 2)[:, None] & 3]
#: Below these shares of missing calls, looking each one up beats counting bits.
_FEW_MISSING, _FEW_WITHOUT_AVX2 = 0.007, 0.04
_LANES, _SAMPLES, _SUMMANDS = 32, 4096, 127


def moments(
    bed: np.ndarray, variants: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For groups `variants` (B, K): the means and centred sums of products over samples `used`."""
    count, size = variants.shape
    means, sums = np.empty((count, size)), np.empty((count, size, size))
    mask, n = _mask(used), int(used.sum())

    def work(start: int, stop: int) -> None:
        # Allocating within a kernel would add a third to its compilation.
        planes, row = aligned((3 * size, len(mask) // 2), np.uint64), np.zeros_like(mask)
        room = planes, row, np.empty(n, np.uint32), np.empty((size + 3, size + 3), np.int64)
        _moments(bed, variants, mask, n, means, sums, *room, start, stop)

    in_parallel(work, count)
    return means, sums


def cross(
    bed: np.ndarray, variants: np.ndarray, known: int, means: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """The centred sums of products of all but the first `known` of `variants` with all of them.

    Missing calls are few, so they are listed and counted apart: per pair of variants, that costs
    far less than the five further population counts that `moments` makes.
    """
    mask, count = _mask(used), len(variants)
    planes = aligned((3 * count, len(mask) // 2), np.uint64)
    totals, ends = np.empty(count, np.int64), np.zeros(count + 1, np.int64)
    in_parallel(
        lambda *span: _all_planes(
            bed, variants, mask, np.zeros_like(mask), planes, totals, ends[1:], *span
        ),
        count,
        64,
    )
    ends = np.cumsum(ends)
    missing = np.empty(ends[-1], np.uint32)
    if len(missing):
        in_parallel(lambda *span: _list_missing(planes, ends, missing, *span), count, 64)

    def where_missing(rows: slice, columns: slice) -> tuple[np.ndarray, np.ndarray]:
        """Over the missing calls of each of `rows`: Σ s and the missing calls of `columns`."""
        bounds, own = ends[rows.start : rows.stop + 1], variants[columns]
        sums, holes = np.zeros((2, len(bounds) - 1, len(own)), np.int32)
        if bounds[-1] > bounds[0]:
            args = (bed, own, missing, bounds, sums, holes)
            in_parallel(lambda *span: _where_missing(*args, *span), len(own), _LANES)
        return sums, holes

    new, out = slice(known, count), np.zeros((count - known, count))
    (forth, holes), (back, _) = (
        where_missing(new, slice(count)),
        where_missing(slice(0, known), new),
    )
    args = (
        planes,
        known,
        totals,
        np.diff(ends),
        forth,
        back,
        holes,
        means - 1,
        int(used.sum()),
        out,
    )
    # From the last row, so that the longest go first.
    in_parallel(lambda a, b: _cross(*args, count - b, count - a), count - known, _HEIGHT)
    return out


def _mask(used: np.ndarray) -> np.ndarray:
    return sample_mask(used, 128).view(np.uint64)


@helper
def _set_planes(
    bed: np.ndarray, variant: int, mask: np.ndarray, row: np.ndarray, planes: np.ndarray, at: int
) -> tuple[int, int, int]:
    """Fill ``planes[at:at + 3]``, by way of `row`. Returns Σ s, the missing calls and Σ s²."""
    whole, words = bed.shape[1] // 8, planes.shape[1]
    for w in range(whole):
        row[w] = load_word(bed, variant, 8 * w)
    if 8 * whole < bed.shape[1]:
        row[whole] = 0
        for i in range(8 * whole, bed.shape[1]):
            row[whole] |= np.uint64(bed[variant, i]) << np.uint64(8 * (i % 8))
    zero, negative, missing = planes[at], planes[at + 1], planes[at + 2]
    later, later_mask = row[words:], mask[words:]
    present = minus = holes = 0
    for w in range(words):
        x, y, used = row[w], later[w], mask[w] | later_mask[w] << _ONE
        low = (x & LOW_BITS) | (y & LOW_BITS) << _ONE
        high = (x >> _ONE & LOW_BITS) | (y & ~LOW_BITS)
        z, m = ~(low ^ high) & used, low & ~high & used
        zero[w], negative[w], missing[w] = ~z, high, m
        present, minus, holes = (
            present + popcount(z),
            minus + popcount(z & high),
            holes + popcount(m),
        )
    return present - 2 * minus, holes, present


@helper
def _signed_sum(planes: np.ndarray, a: int, b: int, start: int, stop: int) -> int:
    """Σ s_a s_b over some words, for the variants whose planes begin at rows `a` and `b`.

    Each 1 − s_a s_b is 0, 1 or 2. The ones are added up bit by bit in `odd`, so only twos are left
    to count.
    """
    twos, odd = 0, zeros(planes)
    for first in range(start, stop, _RUN):
        counts = zeros(planes)
        for block in range(first // 8, min(first + _RUN, stop) // 8):
            w = 8 * block
            ones = either(read(planes, a, w), read(planes, b, w))
            signs = differ(read(planes, a + 1, w), read(planes, b + 1, w))
            counts = tally(counts, differ(odd, without(differ(signs, odd), ones)))
            odd = differ(odd, ones)
        twos += drain(counts)
    return 64 * (stop - start) - 2 * twos - drain(tally(zeros(planes), odd))


@helper
def _sums_where_missing(planes: np.ndarray, a: int, b: int) -> tuple[int, int, int]:
    """Σ s_a where b is missing, Σ s_b where a is, and the number of calls missing in both."""
    of_a = of_b = shared = 0
    for first in range(0, planes.shape[1], _RUN):
        all_a = minus_a = all_b = minus_b = holes = zeros(planes)
        for block in range(first // 8, min(first + _RUN, planes.shape[1]) // 8):
            w = 8 * block
            ma, mb = read(planes, a + 2, w), read(planes, b + 2, w)
            za, zb = without(mb, read(planes, a, w)), without(ma, read(planes, b, w))
            all_a, minus_a = tally(all_a, za), tally(minus_a, both(za, read(planes, a + 1, w)))
            all_b, minus_b = tally(all_b, zb), tally(minus_b, both(zb, read(planes, b + 1, w)))
            holes = tally(holes, both(ma, mb))
        of_a += drain(all_a) - 2 * drain(minus_a)
        of_b += drain(all_b) - 2 * drain(minus_b)
        shared += drain(holes)
    return of_a, of_b, shared


@helper
def _note_missing(planes: np.ndarray, variant: int, out: np.ndarray) -> None:
    """A variant's missing samples, in order. `out` has a place for each, and no more."""
    words, at, row = planes.shape[1], np.uint64(0), planes[3 * variant + 2]
    for half in range(2 * (len(out) > 0)):
        for w in range(words):
            bits = row[w] >> np.uint64(half) & LOW_BITS
            # Whether a word has one is a branch that cannot be predicted. So its first is written
            # regardless, and is overwritten if there was none.
            while at < len(out):
                out[at] = 32 * (half * words + w) + popcount(~bits & (bits - _ONE)) // 2
                bits, at = bits & (bits - _ONE), at + np.uint64(bits != 0)
                if not bits:
                    break


@helper
def _look_up(bed: np.ndarray, variants: np.ndarray, samples: np.ndarray, out: np.ndarray) -> None:
    """For each variant, the sum of `LOOKED_UP` over some samples. `out` has 3 places to spare."""
    last = len(variants) - 1
    for v in range(0, len(variants), 4):
        one, two = bed[variants[v]], bed[variants[min(v + 1, last)]]
        three, four = bed[variants[min(v + 2, last)]], bed[variants[min(v + 3, last)]]
        a = b = c = d = 0
        for sample in samples:
            byte, values = sample >> np.uint8(2), LOOKED_UP[sample & np.uint8(3)]
            a, b = a + values[one[byte]], b + values[two[byte]]
            c, d = c + values[three[byte]], d + values[four[byte]]
        out[v], out[v + 1], out[v + 2], out[v + 3] = a, b, c, d


@kernel
def _moments(
    bed: np.ndarray,
    variants: np.ndarray,
    mask: np.ndarray,
    n: int,
    means: np.ndarray,
    sums: np.ndarray,
    planes: np.ndarray,
    row: np.ndarray,
    listed: np.ndarray,
    found: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, words = variants.shape[1], len(mask) // 2
    totals, absent, squares = found[size], found[size + 1], found[size + 2]
    few = (_FEW_MISSING if has_avx2() else _FEW_WITHOUT_AVX2) * n * size
    for g in range(start, stop):
        holes = 0  # with an array's `sum`, loading this kernel would import all of scipy.linalg
        for a in range(size):
            own = _set_planes(bed, variants[g, a], mask, row, planes, 3 * a)
            totals[a], absent[a], squares[a] = own
            means[g, a] = totals[a] / (n - absent[a]) + 1 if absent[a] < n else 0.0
            holes += absent[a]
        sparse = holes < few
        for b in range(size * sparse):
            _note_missing(planes, b, listed[: absent[b]])
            _look_up(bed, variants[g], listed[: absent[b]], found[b])
        for a in range(size):
            for b in range(a + 1):
                ss = squares[a] if a == b else _signed_sum(planes, 3 * a, 3 * b, 0, words)
                of_a, of_b, shared = 0, 0, absent[a] * (a == b)
                if a != b and sparse:
                    of_a, shared = (found[b, a] & 0xFFFFFFFF) - absent[b], found[b, a] >> 32
                    of_b = (found[a, b] & 0xFFFFFFFF) - absent[a]
                elif a != b and (absent[a] or absent[b]):
                    of_a, of_b, shared = _sums_where_missing(planes, 3 * a, 3 * b)
                so, os, oo = totals[a] - of_a, totals[b] - of_b, n - absent[a] - absent[b] + shared
                ma, mb = totals[a] / max(n - absent[a], 1), totals[b] / max(n - absent[b], 1)
                value = centred_product(ss, so, os, oo, np.rint(ma), np.rint(mb), ma, mb)
                sums[g, a, b] = sums[g, b, a] = value


@kernel
def _all_planes(
    bed: np.ndarray,
    variants: np.ndarray,
    mask: np.ndarray,
    row: np.ndarray,
    planes: np.ndarray,
    totals: np.ndarray,
    absent: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for v in range(start, stop):
        totals[v], absent[v], _ = _set_planes(bed, variants[v], mask, row, planes, 3 * v)


@kernel
def _list_missing(
    planes: np.ndarray, ends: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    for v in range(start, stop):
        _note_missing(planes, v, out[ends[v] : ends[v + 1]])


@kernel
def _where_missing(
    bed: np.ndarray,
    variants: np.ndarray,
    missing: np.ndarray,
    ends: np.ndarray,
    sums: np.ndarray,
    holes: np.ndarray,
    start: int,
    stop: int,
) -> None:
    # A tile has a row per sample, with s + 1 in the low byte and 1 in the high one if missing.
    values = np.array([2, 257, 1, 0], np.uint16)
    tile, spill = np.zeros((_SAMPLES, _LANES), np.uint16), np.empty((1, _LANES), np.uint16)
    for first in range(start, stop, _LANES):
        width, cursors = min(_LANES, stop - first), ends[:-1].copy()
        for byte in range(0, bed.shape[1], _SAMPLES // 4):
            length = min(_SAMPLES // 4, bed.shape[1] - byte)
            for part in range(0, length, 64):  # short enough for the first-level cache
                for lane in range(width):
                    row = bed[variants[first + lane], byte:]
                    for i in range(np.uint64(part), np.uint64(min(part + 64, length))):
                        for k in range(4):
                            tile[np.uint64(4) * i + np.uint64(k), lane] = values[
                                row[i] >> 2 * k & 3
                            ]
            for b in range(len(cursors)):
                at, top = cursors[b], 4 * byte
                while at < ends[b + 1] and missing[at] < top + _SAMPLES:
                    added, began = zeros(tile), at
                    last = min(ends[b + 1], at + _SUMMANDS)
                    while at < last and missing[np.uint64(at)] < top + _SAMPLES:
                        sample = missing[np.uint64(at)] - top
                        added, at = plus(added, read(tile, sample, 0)), at + 1
                    store(spill, 0, 0, added)
                    own_sums, own_holes = sums[b, first:], holes[b, first:]
                    for lane in range(width):
                        own_sums[lane] += (spill[0, lane] & 255) - (at - began)
                        own_holes[lane] += spill[0, lane] >> 8
                cursors[b] = at


@kernel
def _cross(
    planes: np.ndarray,
    known: int,
    totals: np.ndarray,
    absent: np.ndarray,
    forth: np.ndarray,
    back: np.ndarray,
    holes: np.ndarray,
    centre: np.ndarray,
    n: int,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    words = planes.shape[1]
    for first in range(start, stop, _HEIGHT):
        end = min(first + _HEIGHT, stop)
        for w in range(0, words, _STRETCH):
            for b in range(end):
                for a in range(max(first, b), end):
                    out[a - known, b] += _signed_sum(
                        planes, 3 * a, 3 * b, w, min(w + _STRETCH, words)
                    )
        for a in range(first, end):
            i = a - known
            for b in range(a + 1):
                so = totals[a] - (back[b, i] if b < known else forth[b - known, a])
                os, oo = totals[b] - forth[i, b], n - absent[a] - absent[b] + holes[i, b]
                wa, wb = np.rint(centre[a]), np.rint(centre[b])
                out[i, b] = centred_product(out[i, b], so, os, oo, wa, wb, centre[a], centre[b])
                if b >= known:
                    out[b - known, a] = out[i, b]
