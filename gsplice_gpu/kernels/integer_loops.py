"""The inner loops of products with packed genotypes, as LLVM code for any `Route`.

Each code becomes a small signed integer s, the *score*: see `SCORES`. Its partner is a 16-bit limb
(see `limbs`), which a route of 8-bit elements takes as two bytes. Sums are exact. All arguments are
64-bit addresses or counts, and nothing checks bounds. Each loop tells whether it met a missing
call.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache, reduce
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from . import dots
from .dots import I32, Route, picked
from .simd import broadcast, call

I8, I16, I64 = ir.IntType(8), ir.IntType(16), ir.IntType(64)
LINE = 64  # bytes. Rows are read in whole lines
#: Rows that one call of `column_sums` adds up, and the stride of the sums from `row_sums`.
BATCH = 16
#: The kinds of `row_sums`: of scores times limbs; of the limbs where a call is missing; and of
#: scores times limbs whose low bytes are 0.
PLAIN, HOLES, COARSE = range(3)


class Scores(NamedTuple):
    """A genotype is ``origin + s / steps``. A missing one has the score `missing`."""

    origin: float
    steps: float
    missing: int


#: By the bits of a code.
SCORES = {2: Scores(2.0, -1.0, 1), 8: Scores(128 / 127, 127.0, 127)}


def _at(builder: Any, address: Any, offset: Any, kind: Any) -> Any:
    base = builder.inttoptr(address, I8.as_pointer())
    place = builder.gep(base, [I64(offset) if isinstance(offset, int) else offset])
    return builder.bitcast(place, kind.as_pointer())


def _read(builder: Any, address: Any, offset: Any, kind: Any) -> Any:
    return builder.load(_at(builder, address, offset, kind), align=1)


def _prefetch(builder: Any, address: Any, offset: Any) -> None:
    place = _at(builder, address, offset, I8)
    call(builder, "llvm.prefetch.p0", ir.VoidType(), [place, I32(0), I32(3), I32(1)])


def _all(vector: Any, value: int) -> Any:
    return vector.type([value] * vector.type.count)


def _missing(builder: Any, bits: int, codes: Any) -> Any:
    """For a vector of bytes: the even bits are set only where a call is missing."""
    if bits == 8:
        return builder.sext(builder.icmp_signed("==", codes, _all(codes, -1)), codes.type)
    return builder.and_(codes, builder.not_(_high_bits(builder, codes)))


def _high_bits(builder: Any, codes: Any) -> Any:
    words = builder.bitcast(codes, ir.VectorType(I16, codes.type.count // 2))
    high = builder.and_(builder.lshr(words, _all(words, 1)), _all(words, 0x5555))
    return builder.bitcast(high, codes.type)


def _marked(builder: Any, marks: Any) -> Any:
    """An integer with a bit for each byte in which `_missing` marked a call."""
    flags = builder.icmp_signed("!=", builder.and_(marks, _all(marks, 0x55)), marks.type(None))
    return builder.bitcast(flags, ir.IntType(marks.type.count))


class _Loop:
    """What both loops do: decode, multiply, and keep sums in registers."""

    def __init__(self, builder: Any, route: Route, bits: int, count: int) -> None:
        self.builder, self.route, self.bits = builder, route, bits
        self.bytes, self.planes = ir.VectorType(I8, route.bits // 8), 16 // route.element
        self._marks = cgutils.alloca_once_value(builder, self.bytes(None))
        self._sums = [
            [cgutils.alloca_once_value(builder, route.sums(None)) for _ in range(self.planes)]
            for _ in range(count)
        ]

    def scores(self, codes: Any) -> Iterator[Any]:
        """For each place that a call can have within an element, a vector of their scores."""
        b, element = self.builder, self.route.element
        codes = b.bitcast(codes, self.bytes)
        b.store(b.or_(b.load(self._marks), _missing(b, self.bits, codes)), self._marks)
        if self.bits == 2:
            packed = b.bitcast(b.sub(codes, _high_bits(b, codes)), self.route.operand)
            for shift in range(0, element, 2):
                yield b.and_(b.lshr(packed, _all(packed, shift)), _all(packed, 3))
        else:
            packed = b.bitcast(b.xor(codes, _all(codes, -128)), self.route.operand)
            for shift in range(element - 8, -1, -8):
                yield b.ashr(b.shl(packed, _all(packed, shift)), _all(packed, element - 8))

    def holes(self, codes: Any) -> Iterator[Any]:
        """The same, with 1 for a missing call and 0 for any other."""
        b = self.builder
        packed = b.bitcast(_missing(b, self.bits, codes), self.route.operand)
        for shift in range(0, self.route.element, self.bits):
            yield b.and_(b.lshr(packed, _all(packed, shift)), _all(packed, 1))

    def limbs(self, address: Any, offset: Any, count: int) -> list[Any]:
        """So many limbs, as a vector of elements for each plane."""
        b, kind = self.builder, ir.VectorType(self.route.operand.element, count)
        start = b.add(address, offset)
        return [_read(b, start, plane * count, kind) for plane in range(self.planes)]

    def add(self, which: int, scores: Any, limbs: list[Any]) -> None:
        """Without a low plane, that is 0."""
        for sums, plane in zip(self._sums[which][-len(limbs) :], limbs, strict=True):
            self.builder.store(
                self.route.dot(self.builder, self.builder.load(sums), scores, plane), sums
            )

    def taken(self, which: int) -> list[Any]:
        """One vector of sums, as one or two of 32 bits each. It then starts again from 0."""
        b = self.builder
        low, *high = map(b.load, self._sums[which])
        for sums in self._sums[which]:
            b.store(low.type(None), sums)
        if self.route.sum_bits == 16:  # widened by one product, with each high sum beside its low
            lanes = [
                [k for lane in _part(16, 2, half) for k in (lane, 16 + lane)] for half in (0, 1)
            ]
            pairs, wide = [picked(b, low, high[0], own) for own in lanes], dots.ROUTES["AVX2"]
            return [wide.dot(b, wide.sums(None), own, own.type([1, 256] * 8)) for own in pairs]
        return [b.add(low, b.shl(high[0], _all(low, 8))) if high else low]

    def met_missing(self) -> Any:
        marked = _marked(self.builder, self.builder.load(self._marks))
        return self.builder.icmp_signed("!=", marked, marked.type(0))


def emit_row_sums(
    b: Any, route: Route, bits: int, shape: tuple[int, int], args: Any, kind: int = PLAIN
) -> Any:
    """Σ s · limb along `shape` = (rows, limbs), stored as 64-bit ``out[limb, row]``.

    `rows` points to their addresses; `length` bytes of each are read, from `offset` on, and those
    `ahead` of them are prefetched. The limbs are `apart` bytes apart, in `sample_order`.
    """
    rows, offset, length, ahead, limbs, apart, out = args
    (height, width), size, fields = shape, route.bits // 8, route.element // bits
    loop = _Loop(b, route, bits, height * width)
    decoded = loop.holes if kind == HOLES else loop.scores
    starts = [b.add(_read(b, rows, 8 * row, I64), offset) for row in range(height)]
    own = [b.add(limbs, b.mul(apart, I64(limb))) for limb in range(width)]
    with cgutils.for_range_slice(b, I64(0), length, I64(size)) as (at, _):
        each = [decoded(_read(b, start, at, loop.bytes)) for start in starts]
        for start in starts:
            _prefetch(b, start, b.add(at, ahead))
        for field in range(fields):
            place = b.add(b.mul(at, I64(16 // bits)), I64(2 * field * route.lanes))
            scores = list(map(next, each))
            for limb in range(width):
                values = loop.limbs(own[limb], place, route.lanes)[-1 if kind == COARSE else 0 :]
                for row in range(height):
                    loop.add(limb * height + row, scores[row], values)
    wide = ir.VectorType(I32 if bits == 2 else I64, route.bits // 32)
    reduction = f"llvm.vector.reduce.add.v{wide.count}i{wide.element.width}"
    for which in range(height * width):
        total = call(b, reduction, wide.element, [b.sext(reduce(b.add, loop.taken(which)), wide)])
        limb, row = divmod(which, height)
        b.store(b.sext(total, I64), _at(b, out, 8 * (BATCH * limb + row), I64))
    return loop.met_missing()


def emit_signed_limbs(b: Any, route: Route, args: Any) -> None:
    """Store (1 − s) · weight for one row of hard calls, as a limb for `row_sums`.

    The weights are 16-bit integers in `sample_order`.
    """
    start, length, weights, out = args
    loop, words = _Loop(b, route, 2, 0), ir.VectorType(I16, route.lanes)
    with cgutils.for_range_slice(b, I64(0), length, I64(route.bits // 8)) as (at, _):
        for field, scores in enumerate(loop.scores(_read(b, start, at, loop.bytes))):
            place = b.add(b.mul(at, I64(8)), I64(2 * field * route.lanes))
            own = _read(b, weights, place, words)
            limb, carry = b.sub(own, b.mul(own, b.sext(scores, words))), _all(own, route.carry)
            both = b.bitcast(b.xor(b.add(limb, carry), carry), ir.VectorType(I8, 2 * route.lanes))
            both = picked(b, both, both, byte_order(route, route.lanes))
            b.store(both, _at(b, out, place, both.type), align=1)


def byte_order(route: Route, count: int) -> list[int]:
    """The bytes of so many limbs as they are read. A route of bytes has the low ones first."""
    every = list(range(2 * count))
    return every[::2] + every[1::2] if route.element == 8 else every


def sample_order(route: Route, bits: int) -> list[int]:
    """For each sample of one vector of codes, where `row_sums` looks for its limb."""
    fields = route.element // bits
    return [field * route.lanes + lane for lane in range(route.lanes) for field in range(fields)]


def _part(lanes: int, parts: int, part: int, bits: int = 256) -> list[int]:
    """The lanes of each vector in one part of their interleaving. None leaves its 128 bits."""
    inside = lanes * 128 // bits
    return [lane for lane in range(lanes) if lane % inside * parts // inside == part]


def emit_column_sums(b: Any, route: Route, bits: int, args: Any) -> Any:
    """Add Σ s · limb over a `BATCH` of rows, each with one limb, to 32-bit `out` in `sum_order`.

    The rows are read as in `row_sums`. The same bytes of the next batch are prefetched.
    """
    rows, offset, length, limbs, out = args
    size, fields, together = route.bits // 8, route.element // bits, route.neighbours
    loop, stop = _Loop(b, route, bits, fields), b.add(offset, length)
    with cgutils.for_range_slice(b, offset, stop, I64(size)) as (at, step):
        for part in range(together):
            lanes = _part(route.lanes, together, part, route.bits)
            with cgutils.for_range_slice(b, I64(0), I64(BATCH), I64(together)) as (first, _):
                places = [b.mul(b.add(first, I64(row)), I64(8)) for row in range(together)]
                codes = [_read(b, _read(b, rows, own, I64), at, route.operand) for own in places]
                _prefetch(b, _read(b, rows, b.add(places[part], I64(8 * BATCH)), I64), at)
                if together == 4:
                    joined = range(2 * route.lanes)
                    codes = [picked(b, codes[k], codes[k + 1], joined) for k in (0, 2)]
                order = [row * route.lanes + lane for lane in lanes for row in range(together)]
                values = [
                    b.bitcast(
                        broadcast(b, b.bitcast(own, route.sums.element), route.sums.count),
                        route.operand,
                    )
                    for own in loop.limbs(limbs, b.mul(first, I64(2)), together)
                ]
                for field, scores in enumerate(loop.scores(picked(b, codes[0], codes[1], order))):
                    loop.add(field, scores, values)
            found = [own for field in range(fields) for own in loop.taken(field)]
            for k, own in enumerate(found, part * len(found)):
                which = b.add(b.mul(step, I64(together * len(found))), I64(k))
                place = _at(b, out, b.mul(which, I64(size)), own.type)
                b.store(b.add(b.load(place, align=1), own), place, align=1)
    return loop.met_missing()


@cache
def sum_order(route: Route, bits: int) -> list[int]:
    """For each of the sums that `column_sums` makes from one vector of codes, its sample."""
    fields, halves = route.element // bits, 32 // route.sum_bits
    return [
        _part(route.lanes, route.neighbours, part, route.bits)[at] * fields + field
        for part in range(route.neighbours)
        for field in range(fields)
        for half in range(halves)
        for at in _part(route.sums.count, halves, half, route.bits)
    ]


def _bits(like: Any) -> int:
    return like.dtype.bitwidth // 4


@intrinsic(prefer_literal=True)
def row_sums(typing: Any, like: Any, height: Any, width: Any, kind: Any, args: Any) -> Any:
    """`emit_row_sums` for cells `like` an array's, a constant shape, and a tuple of arguments."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape, bits = (height.literal_value, width.literal_value), _bits(like)
        own = cgutils.unpack_tuple(builder, values[4])
        return emit_row_sums(builder, dots.route_for(bits), bits, shape, own, kind.literal_value)

    return types.boolean(like, height, width, kind, args), build


@intrinsic
def signed_limbs(typing: Any, args: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        emit_signed_limbs(builder, dots.route_for(2), cgutils.unpack_tuple(builder, values[0]))

    return types.void(args), build


@intrinsic
def column_sums(typing: Any, like: Any, args: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own = cgutils.unpack_tuple(builder, values[1])
        return emit_column_sums(builder, dots.route_for(_bits(like)), _bits(like), own)

    return types.boolean(like, args), build


def _trailing(b: Any, mask: Any) -> Any:
    return b.cttz(mask, cgutils.false_bit)


def _less_lowest(b: Any, mask: Any) -> Any:
    return b.and_(mask, b.sub(mask, I64(1)))


def emit_missing(b: Any, bits: int, args: Any) -> Any:
    """List the samples that are missing in `length` bytes from `start`, and count them.

    `spare` and `out` have 64-bit room for every sample and four more. Branches on single calls
    would be mispredicted, so the bytes that hold any are listed first, four at a time.
    """
    start, length, spare, out = args
    count, found, mask, end = (cgutils.alloca_once_value(b, I64(0)) for _ in range(4))

    def append(to: Any, counter: Any, value: Any) -> None:
        b.store(value, _at(b, to, b.mul(at := b.load(counter), I64(8)), I64))
        b.store(b.add(at, I64(1)), counter)

    def each_bit(first: Any, repeats: int, to: Any, counter: Any, base: Any, shift: int) -> None:
        again, done = b.append_basic_block(), b.append_basic_block()
        b.store(first, mask)
        b.branch(again)
        b.position_at_end(again)
        for _ in range(repeats):
            append(to, counter, b.add(base, b.lshr(_trailing(b, b.load(mask)), I64(shift))))
            b.store(_less_lowest(b, b.load(mask)), mask)
        b.cbranch(b.icmp_signed("!=", b.load(mask), I64(0)), again, done)
        b.position_at_end(done)

    with cgutils.for_range_slice(b, I64(0), length, I64(LINE)) as (at, _):
        marked = _marked(b, _missing(b, bits, _read(b, start, at, ir.VectorType(I8, LINE))))
        b.store(b.load(count), end)
        each_bit(marked, 4, spare if bits == 2 else out, end, at, 0)
        b.store(b.add(b.load(count), b.ctpop(marked)), count)
    if bits == 8:
        return b.load(count)
    with cgutils.for_range(b, b.load(count)) as listed:
        at = _read(b, spare, b.mul(listed.index, I64(8)), I64)
        byte = b.zext(_read(b, start, at, I8), I64)
        holes = b.and_(b.and_(byte, b.not_(b.lshr(byte, I64(1)))), I64(0x55))
        each_bit(holes, 1, out, found, b.mul(at, I64(4)), 1)
    return b.load(found)


@intrinsic
def list_missing(typing: Any, like: Any, args: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_missing(builder, _bits(like), cgutils.unpack_tuple(builder, values[1]))

    return types.intp(like, args), build
