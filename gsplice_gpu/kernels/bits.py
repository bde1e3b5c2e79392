"""Vectors of integers for Numba, to count bits 512 at a time. See `simd`."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .simd import Vector, call, pointer, targets

_BYTES = ir.VectorType(ir.IntType(8), 64)
#: A `tally` holds a count in each byte, so it must be drained after this many additions.
TALLIES = 31


@intrinsic
def has_avx2(typing: Any) -> Any:
    """A constant of the processor that is compiled for."""
    return types.boolean(), lambda own, *_: own.get_constant(types.boolean, targets(own, "avx2"))


@intrinsic
def read(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """``array[i, j:j + lanes]``, as they are."""
    vector = Vector(array.dtype, 512)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        return builder.load(pointer(context, builder, signature, args, kind), align=1)

    return vector(array, i, j), build


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """``zeros(array)``: a vector like those that are `read` from it."""
    vector = Vector(like.dtype, 512)
    return vector(like), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def both(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.and_(*args)


@intrinsic
def either(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.or_(*args)


@intrinsic
def without(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda _, builder, __, args: builder.and_(args[0], builder.not_(args[1]))


@intrinsic
def differ(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.xor(*args)


@intrinsic
def plus(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.add(*args)


@intrinsic
def tally(typing: Any, counts: Any, bits: Any) -> Any:
    """Add the number of bits set in each byte of `bits` to the same byte of `counts`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old, new = (builder.bitcast(arg, _BYTES) for arg in args)
        total = builder.add(old, call(builder, "llvm.ctpop.v64i8", _BYTES, [new]))
        return builder.bitcast(total, args[0].type)

    return counts(counts, counts), build


@intrinsic
def drain(typing: Any, counts: Any) -> Any:
    """The sum of a tally's bytes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(32)
        wide = builder.zext(builder.bitcast(args[0], _BYTES), ir.VectorType(word, 64))
        total = call(builder, "llvm.vector.reduce.add.v64i32", word, [wide])
        return builder.zext(total, ir.IntType(64))

    return types.int64(counts), build
