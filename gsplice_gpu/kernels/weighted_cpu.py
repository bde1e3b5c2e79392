"""Gram matrices of hard calls under unequal weights, in integers. `counts` has the algebra.

The weights are rounded to one limb. A variant's signs times those are limbs too, so the loops of
`products_cpu` give exact sums, in which dependent columns stay dependent.
"""

from __future__ import annotations

import numpy as np

from ..backend.threads import in_parallel
from . import dots
from .counts import centred_product
from .counts_cpu import LOOKED_UP
from .integer_loops import PLAIN, byte_order, list_missing, row_sums, sample_order, signed_limbs
from .limbs import places_in
from .products_cpu import ROWS, SAMPLES, RowStarts, rounded, scratch
from .simd import address, helper, kernel
from .tiles import aligned

_LARGEST, _LOOKED_UP_AT_ONCE = 32_000, 1 << 16  # twice their product fills 32 bits
_WIDEST_RATIO = 100  # of weights, which leaves the lightest 8 bits
_MOST_MISSING, _SAMPLED = 0.05, 16  # a share of the calls, as judged from so many variants


def serves(bed: np.ndarray, variants: np.ndarray, weights: np.ndarray) -> bool:
    """Whether this is precise enough to rank groups, and quicker than decoding."""
    if bed.itemsize > 1 or len(weights) < SAMPLES:
        return False
    codes = bed[variants.ravel()[:: -(-variants.size // _SAMPLED)]]
    missing = np.bitwise_count(codes & ~(codes >> 1) & 0x55).mean() / 4
    return bool(
        missing < _MOST_MISSING and weights.max() < _WIDEST_RATIO * weights[weights > 0].min()
    )


def moments(
    bed: np.ndarray, variants: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For groups `variants` (B, K): the exact weighted means, and the rough sums of products."""
    (count, size), rows, n = variants.shape, RowStarts.of(bed, variants.ravel()), len(weights)
    # Each weight is a whole number of units, and a rest that only the means need.
    unit, length = weights.max() / _LARGEST, n + -n % SAMPLES
    scaled = np.pad(weights / unit, (0, length - n))
    whole = np.rint(scaled)
    rest = rounded(bed, (scaled - whole)[None, :])
    limbs, plain = aligned((4, length + 32), np.int16), aligned((1, length), np.int16)
    route = dots.route_for(2)
    plain[0, places_in(length, tuple(sample_order(route, 2)))] = whole
    signed = ((plain + route.carry) ^ route.carry).view(np.int8).reshape(-1, 2 * route.lanes)
    limbs[0, :length] = signed.take(byte_order(route, route.lanes), axis=1).view(np.int16).ravel()
    limbs[1:] = rest.arranged
    means, sums = np.empty((count, size)), np.empty((count, size, size))
    args = (bed, variants, *rows[:3], scaled, whole.astype(np.int64), plain, limbs, rest.scales)
    totals = whole.sum(), scaled.sum()

    def work(start: int, stop: int) -> None:
        tables = np.empty((3, size + 4, size + 4), np.int64), np.empty((3, size))
        room = (
            aligned((4, SAMPLES + 32), np.int16),
            scratch()[0],
            np.empty((2, length + 4), np.uint64),
        )
        _moments(*args, *totals, means, sums, *tables, *room, start, stop)

    in_parallel(work, count)
    return means, sums * unit


@helper
def _look_up(
    bed: np.ndarray,
    variants: np.ndarray,
    samples: np.ndarray,
    whole: np.ndarray,
    seen: np.ndarray,
    holes: np.ndarray,
) -> None:
    """For each variant, add its weighted s + 1 and m over some samples. Three places are spare."""
    last = len(variants) - 1
    for v in range(0, len(variants), 4):
        one, two = bed[variants[v]], bed[variants[min(v + 1, last)]]
        three, four = bed[variants[min(v + 2, last)]], bed[variants[min(v + 3, last)]]
        a = b = c = d = 0
        for i in samples:
            byte, values, w = i >> np.uint64(2), LOOKED_UP[i & np.uint64(3)], whole[i]
            a, b = a + w * values[one[byte]], b + w * values[two[byte]]
            c, d = c + w * values[three[byte]], d + w * values[four[byte]]
        for k, both in enumerate((a, b, c, d)):
            seen[v + k] += both & 0xFFFFFFFF
            holes[v + k] += both >> 32


@kernel
def _moments(
    bed: np.ndarray,
    variants: np.ndarray,
    starts: np.ndarray,
    length: int,
    like: np.ndarray,
    weights: np.ndarray,
    whole: np.ndarray,
    plain: np.ndarray,
    limbs: np.ndarray,
    scales: np.ndarray,
    whole_total: float,
    total: float,
    means: np.ndarray,
    out: np.ndarray,
    pairs: np.ndarray,
    singles: np.ndarray,
    signed: np.ndarray,
    sums: np.ndarray,
    lists: np.ndarray,
    start: int,
    stop: int,
) -> None:
    size, last, cells = variants.shape[1], variants.shape[1] - 1, SAMPLES // 4
    # By whole weights, at [b, a]: Σ s_b (1 − s_a); and where b is missing, Σ (s_a + 1) and Σ m_a.
    others, seen, holes = pairs[0], pairs[1], pairs[2]
    rough, rests, centres = singles[0], singles[1], singles[2]  # Σ s; the rests' Σ (1 − s); μ
    result, spare, listed = address(sums, 0, 0), address(lists, 0, 0), address(lists, 1, 0)
    for g in range(start, stop):
        pairs[:], rough[:], rests[:] = 0, whole_total, 0
        for block in range(scales.shape[1]):
            offset, sample = block * cells, block * SAMPLES
            span = min(cells, length - offset)
            for b in range(size):
                own, row = address(starts, 0, g * size + b), starts[0, g * size + b] + offset
                args = (address(limbs, 0, sample), limbs.strides[0], result)
                row_sums(like, 1, 4, PLAIN, (own, offset, span, cells, *args))
                rough[b] -= sums[0, 0]
                for k in range(3):
                    rests[b] += scales[k, block] * sums[k + 1, 0]
                signed_limbs((row, span, address(plain, 0, sample), address(signed, b % 4, 0)))
                args = (address(signed, 0, 0), signed.strides[0], result)
                for a in range(b - b % 4, size * (b % 4 == 3 or b == last), ROWS):
                    own = address(starts, 0, g * size + a)
                    row_sums(like, ROWS, 4, PLAIN, (own, offset, span, cells, *args))
                    for k in range(4):
                        for r in range(ROWS):
                            others[b - b % 4 + k, a + r] += sums[k, r]
        for b in range(size):
            found, absent = 0, 0.0
            for j in range(list_missing(like, (starts[0, g * size + b], length, spare, listed))):
                i = lists[1, j]
                lists[1, found], found, absent = i, found + (whole[i] > 0), absent + weights[i]
            for j in range(0, found, _LOOKED_UP_AT_ONCE):
                some = lists[1, j : min(j + _LOOKED_UP_AT_ONCE, found)]
                _look_up(bed, variants[g], some, whole, seen[b], holes[b])
            observed, exact = whole_total - holes[b, b], rough[b] + total - whole_total - rests[b]
            means[g, b] = exact / (total - absent) + 1 if observed else 0.0
            centres[b] = rough[b] / max(observed, 1)
        for a in range(size):
            for b in range(a + 1):
                so, os = rough[a] - seen[b, a] + holes[b, b], rough[b] - seen[a, b] + holes[a, a]
                oo = whole_total - holes[a, a] - holes[b, b] + holes[a, b]
                ss, ma, mb = rough[b] - others[b, a], centres[a], centres[b]
                value = centred_product(ss, so, os, oo, np.rint(ma), np.rint(mb), ma, mb)
                out[g, a, b] = out[g, b, a] = value
