"""Decode cells of genotypes into vectors. See `simd`, and `designs.codes` for the two codings.

A cell's type tells its coding, so each kernel is compiled once for hard calls and once for dosages.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .simd import Vector, broadcast, call, pointer

_I8, _I32 = ir.IntType(8), ir.IntType(32)
_STEPS, _NO_DOSAGE = 127, 255


@intrinsic
def code_bits(typing: Any, rows: Any) -> Any:
    bits = rows.dtype.bitwidth // 4
    return types.intp(rows), lambda context, *_: context.get_constant(types.intp, bits)


def _dosages(builder: Any, codes: Any, kind: Any) -> tuple[Any, Any]:
    """A vector of bytes as dosages of the vector type `kind`, and where they are observed."""
    integers = ir.VectorType(_I32, kind.count)
    wide = builder.zext(codes, integers)
    observed = builder.icmp_signed("!=", wide, integers([_NO_DOSAGE] * kind.count))
    return builder.fmul(builder.sitofp(wide, kind), kind([1 / _STEPS] * kind.count)), observed


@intrinsic
def four(typing: Any, table: Any, cell: Any) -> Any:
    """``four(table, cell)``: its counts, with 0 where missing, and 1 where observed, in float64.

    For hard calls, `table` has those eight numbers in a row for each byte.
    """
    vector = Vector(types.float64)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = context.get_value_type(vector)
        if cell.bitwidth == 8:
            place = (*args, context.get_constant(types.intp, 0))
            row = pointer(context, builder, vector(table, cell, types.intp), place, kind)
            parts = [builder.load(builder.gep(row, [_I32(k)]), align=1) for k in (0, 1)]
        else:
            counts, observed = _dosages(
                builder, builder.bitcast(args[1], ir.VectorType(_I8, 4)), kind
            )
            parts = [builder.select(observed, own, kind(None)) for own in (counts, kind([1.0] * 4))]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector, 2)(table, cell), build


def _decode_eight(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Two bytes to eight float64, by one permutation of AVX-512."""
    integers = ir.VectorType(ir.IntType(64), 8)
    word = builder.load(pointer(context, builder, signature, args, ir.IntType(16)), align=1)
    words = builder.bitcast(broadcast(builder, word, 32), integers)
    codes = builder.lshr(words, integers(list(range(0, 16, 2))))
    return call(builder, "llvm.x86.avx512.permvar.df.512", args[3].type, [args[3], codes])


@intrinsic
def decode(typing: Any, packed: Any, i: Any, j: Any, table: Any) -> Any:
    """``decode(packed, i, j, table)``: the centred calls, in float64, from cell ``packed[i, j]``
    on.

    `table` has the value of each 2-bit code, repeated to fill it. The last is minus the mean.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if packed.dtype.bitwidth > 8:
            place = pointer(context, builder, signature, args, ir.VectorType(_I8, table.lanes))
            counts, observed = _dosages(builder, builder.load(place, align=1), args[3].type)
            level = broadcast(builder, builder.extract_element(args[3], _I32(3)), table.lanes)
            return builder.select(observed, builder.fadd(counts, level), args[3].type(None))
        if table.lanes == 8:
            return _decode_eight(context, builder, signature, args)
        # Without AVX-512, `four` is quicker, and callers leave this branch unused.
        cell = builder.zext(builder.load(pointer(context, builder, signature, args, _I8)), _I32)
        values = args[3]
        for lane in range(table.lanes):
            code = builder.and_(builder.lshr(cell, _I32(2 * lane)), _I32(3))
            value = builder.extract_element(args[3], code)
            values = builder.insert_element(values, value, _I32(lane))
        return values

    return table(packed, i, j, table), build
