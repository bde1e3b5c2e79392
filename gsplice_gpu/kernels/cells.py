"""Decode cells of genotypes into vectors. See `simd`, and `designs.codes` for the two codings.

A cell's type tells its coding, so each kernel is compiled once for hard calls and once for dosages.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import Vector, broadcast, call, pointer, targets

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


def _decode_by_byte(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Without a permutation to look codes up by, each byte's four calls are loaded as vectors.

    A call is then its count, plus the table's value for 0 copies if it is observed.
    """
    kind = args[3].type
    four, name = ir.VectorType(kind.element, 4), f"gsplice_calls_{kind.element}"
    if (calls := builder.module.globals.get(name)) is None:
        codes = [[byte >> shift & 3 for shift in (0, 2, 4, 6)] for byte in range(256)]
        values = ((2.0, 0.0, 1.0, 0.0), (1.0, 0.0, 1.0, 1.0))
        rows = [four([own[code] for code in byte]) for byte in codes for own in values]
        calls = cgutils.global_constant(builder, name, ir.ArrayType(four, len(rows))(rows))
    level = broadcast(builder, builder.extract_element(args[3], _I32(3)), 4)
    start, parts = pointer(context, builder, signature, args, ir.IntType(8)), []
    for k in range(kind.count // 4):
        row = builder.shl(builder.zext(builder.load(builder.gep(start, [_I32(k)])), _I32), _I32(1))
        first = builder.gep(calls, [_I32(0), row], inbounds=True)
        counts, observed = builder.load(first), builder.load(builder.gep(first, [_I32(1)]))
        fused = f"llvm.fmuladd.v4f{signature.args[3].dtype.bitwidth}"
        parts.append(call(builder, fused, four, [observed, level, counts]))
    if len(parts) == 1:
        return parts[0]
    return builder.shuffle_vector(*parts, ir.VectorType(_I32, 8)(list(range(8))))


def _decode_eight(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Two bytes to eight float64, by one permutation of AVX-512."""
    integers = ir.VectorType(ir.IntType(64), 8)
    word = builder.load(pointer(context, builder, signature, args, ir.IntType(16)), align=1)
    words = builder.bitcast(broadcast(builder, word, 32), integers)
    codes = builder.lshr(words, integers(list(range(0, 16, 2))))
    return call(builder, "llvm.x86.avx512.permvar.df.512", args[3].type, [args[3], codes])


@intrinsic
def decode(typing: Any, packed: Any, i: Any, j: Any, table: Any) -> Any:
    """``decode(packed, i, j, table)``: the centred calls from cell ``packed[i, j]`` on.

    `table` has the value of each 2-bit code, repeated to fill it. The last is minus the mean.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if packed.dtype.bitwidth > 8:
            place = pointer(context, builder, signature, args, ir.VectorType(_I8, table.lanes))
            counts, observed = _dosages(builder, builder.load(place, align=1), args[3].type)
            level = broadcast(builder, builder.extract_element(args[3], _I32(3)), table.lanes)
            return builder.select(observed, builder.fadd(counts, level), args[3].type(None))
        if not targets(context, "avx2"):
            return _decode_by_byte(context, builder, signature, args)
        if table.lanes * table.dtype.bitwidth == 512:
            return _decode_eight(context, builder, signature, args)
        # A float64 is looked up as two halves, since only 32-bit lanes can be permuted at will.
        parts, integers = 8 // table.lanes, ir.VectorType(_I32, 8)
        place = pointer(context, builder, signature, args, ir.IntType(2 * table.lanes))
        word = broadcast(builder, builder.zext(builder.load(place, align=1), _I32), 8)
        codes = builder.lshr(word, integers([2 * (lane // parts) for lane in range(8)]))
        if parts == 1:
            # Permuting within each half is four times as quick on AMD's processors.
            return call(builder, "llvm.x86.avx.vpermilvar.ps.256", args[3].type, [args[3], codes])
        codes = builder.mul(builder.and_(codes, integers([3] * 8)), integers([parts] * 8))
        codes = builder.or_(codes, integers([lane % parts for lane in range(8)]))
        source, values = builder.bitcast(args[3], integers), integers(None)
        for lane in map(_I32, range(8)):  # LLVM folds this loop into one permutation
            value = builder.extract_element(source, builder.extract_element(codes, lane))
            values = builder.insert_element(values, value, lane)
        return builder.bitcast(values, args[3].type)

    return table(packed, i, j, table), build
