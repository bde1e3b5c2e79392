"""Explicit vectors for Numba, of 256 bits unless stated.

LLVM's auto-vectoriser will not hold a block of sums in registers, which is what lets a product
with many residuals keep up with memory. These are LLVM's generic vectors, so they compile for
any processor. Nothing here checks bounds.
"""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

from llvmlite import ir
from numba import config, njit, types, version_info
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import intrinsic, models, register_jitable, register_model

_I32 = ir.IntType(32)
_LAST_KNOWN_NUMBA = (0, 68)  # later ones load cached kernels in their own way
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile without the GIL, and keep the machine code on disk where a folder allows it."""
    # The cache is filed by name. Numba would miss a change to a helper in another file.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        compiled = njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        _warn_of_no_cache()
        return njit(**_OPTIONS)(function)
    if version_info.short <= _LAST_KNOWN_NUMBA and os.name == "posix" and not config.DISABLE_JIT:
        compiled._cache.load_overload = partial(_load_machine_code, compiled._cache)
    return compiled


@cache
def _warn_of_no_cache() -> None:
    logging.getLogger(__name__).warning(
        "Neither the package's folder nor your home can be written to, so every run compiles its "
        "kernels anew, for about 10 seconds. Set NUMBA_CACHE_DIR to a folder that can keep them."
    )


def awaits_cache(compiled: Any) -> bool:
    """Whether a kernel can be kept on disk, and has not been compiled yet for any types."""
    folder = None if config.DISABLE_JIT or compiled.signatures else compiled.stats.cache_path
    return bool(folder) and not any(Path(str(folder)).glob(f"*.{compiled.__qualname__}-*"))


@cache
def _sources_digest() -> str:
    sources = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:8]


def _load_machine_code(cache: Any, signature: Any, context: Any) -> Any:
    """Numba would first load all that it can compile, for half a second. Kernels call nothing of
    that but its memory runtime."""
    rtsys.initialize(context)
    return cache._load_overload(signature, context)


#: For a kernel's helpers. They allocate nothing, so their arrays need no reference counts.
helper: Any = register_jitable(_nrt=False, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)
#: The same for one that is called from several places, and so is compiled only once.
routine: Any = register_jitable(_nrt=False, no_cpython_wrapper=True, **_OPTIONS)
#: For a part of one kernel. Compiled apart, it would have all that it calls compiled once more.
inlined: Any = njit(inline="always")


class Vector(types.Type):
    def __init__(self, dtype: Any, bits: int = 256) -> None:
        self.dtype, self.lanes = dtype, bits // dtype.bitwidth
        super().__init__(name=f"Vector({dtype}, {bits})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _vector_like(like: Any) -> Vector:
    """The vector for an array's dtype. A vector may stand for the array, and keeps its width."""
    return like if isinstance(like, Vector) else Vector(like.dtype)


def targets(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def pointer(context: Any, builder: Any, signature: Any, args: Any, pointee: Any) -> Any:
    """The address of ``array[i, j]``, from the first three arguments, for rows of unit stride."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    i, j = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
    offset = builder.mul(i, builder.extract_value(array.strides, 0))
    row = cgutils.pointer_add(builder, array.data, offset)
    return builder.bitcast(builder.gep(row, [j]), pointee.as_pointer())


def broadcast(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), None)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, count), None))


def call(builder: Any, name: str, result: Any, args: list[Any], **flags: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """``splat(array, value)``: `value` in every lane of a vector of the array's dtype."""
    vector = _vector_like(like)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[1], value, vector.dtype)
        return broadcast(builder, scalar, vector.lanes)

    return vector(like, value), build


@intrinsic
def widest(typing: Any, like: Any) -> Any:
    """``widest(array)``: zeros of its dtype, in 512 bits where one register holds them."""
    vector = Vector(like.dtype, 512 if targets(cpu_target.target_context, "avx512f") else 256)
    return vector(like), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def lanes(typing: Any, like: Any) -> Any:
    """``lanes(array)``: how many of its entries fill a vector."""
    count = _vector_like(like).lanes
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, count)


def _load(context: Any, builder: Any, signature: Any, args: Any, count: int, dtype: Any) -> Any:
    """`count` entries from the place that the first three arguments name, widened to `dtype`."""
    stored = signature.args[0].dtype
    kind = ir.VectorType(context.get_data_type(stored), count)
    values = builder.load(pointer(context, builder, signature, args, kind), align=1)
    wanted = ir.VectorType(context.get_value_type(dtype), count)
    if isinstance(stored, types.Integer):
        return (builder.sitofp if stored.signed else builder.uitofp)(values, wanted)
    return values if stored == dtype else builder.fpext(values, wanted)


@intrinsic
def load_less(typing: Any, array: Any, i: Any, j: Any, means: Any, k: Any, like: Any) -> Any:
    """``array[i, j:] - means[0, k:]``, taken in the dtype of `means`, then rounded to `like`'s."""
    vector = Vector(like.dtype)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = _load(context, builder, signature, args, vector.lanes, means.dtype)
        place = (args[3], context.get_constant(types.intp, 0), args[4])
        centres = _load(
            context, builder, vector(means, types.intp, k), place, vector.lanes, means.dtype
        )
        result = builder.fsub(values, centres)
        same = means.dtype == vector.dtype
        return result if same else builder.fptrunc(result, context.get_value_type(vector))

    return vector(array, i, j, means, k, like), build


@intrinsic
def load(typing: Any, array: Any, i: Any, j: Any, like: Any) -> Any:
    """``load(array, i, j, like)``: ``array[i, j:j + lanes]``, widened to the dtype of `like`."""
    vector = _vector_like(like)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(context, builder, signature, args, vector.lanes, vector.dtype)

    return vector(array, i, j, like), build


@intrinsic
def load_down(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """``load_down(array, i, j)``: ``array[i:i + 4, j]`` in float64."""
    vector = Vector(types.float64)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = ir.Constant(context.get_value_type(vector), None)
        element = context.get_data_type(array.dtype)
        for lane in range(vector.lanes):
            place = (args[0], builder.add(args[1], args[1].type(lane)), args[2])
            value = builder.load(pointer(context, builder, signature, place, element))
            value = context.cast(builder, value, array.dtype, vector.dtype)
            values = builder.insert_element(values, value, _I32(lane))
        return values

    return vector(array, i, j), build


@intrinsic
def store(typing: Any, array: Any, i: Any, j: Any, vector: Any) -> Any:
    """``store(array, i, j, vector)``: set ``array[i, j:j + lanes]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], pointer(context, builder, signature, args, args[3].type), align=1)

    return (types.void(array, i, j, vector), build) if vector.dtype == array.dtype else None


@intrinsic
def subtract(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fsub(*args)


@intrinsic
def multiply(typing: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    name = f"llvm.fmuladd.v{a.lanes}f{a.dtype.bitwidth}"
    return a(a, a, a), lambda _, builder, __, args: call(builder, name, args[0].type, list(args))


@intrinsic(prefer_literal=True)
def between(typing: Any, a: Any, b: Any, by: Any) -> Any:
    """The entries from the constant lane `by` of `a` on, where `b` starts 4 entries after `a`."""
    wanted = range(by.literal_value, by.literal_value + a.lanes)
    lanes = [lane if lane < a.lanes else lane + a.lanes - 4 for lane in wanted]
    places = ir.Constant(ir.VectorType(_I32, a.lanes), lanes)
    return a(a, a, by), lambda _, builder, __, args: builder.shuffle_vector(*args[:2], places)


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    name = f"llvm.vector.reduce.fadd.v{vector.lanes}f{vector.dtype.bitwidth}"

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = args[0].type.element
        return call(builder, name, element, [element(-0.0), args[0]], fastmath=("reassoc",))

    return vector.dtype(vector), build


@intrinsic
def load_word(typing: Any, packed: Any, i: Any, j: Any) -> Any:
    """The eight bytes from ``packed[i, j]`` on, as one unsigned integer."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(pointer(context, builder, signature, args, ir.IntType(64)), align=1)

    return types.uint64(packed, i, j), build


@intrinsic
def popcount(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda _, builder, __, args: builder.ctpop(args[0])


@intrinsic
def address(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """Where ``array[i, j]`` would lie, for `prefetch`. It may be past the end."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = pointer(context, builder, signature, args, ir.IntType(8))
        return builder.ptrtoint(place, context.get_value_type(types.intp))

    return types.intp(array, i, j), build


@intrinsic
def prefetch(typing: Any, where: Any) -> Any:
    """Start to fetch an address into cache. An invalid address is harmless."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = builder.inttoptr(args[0], cgutils.voidptr_t)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), [place, _I32(0), _I32(2), _I32(1)])

    return types.void(types.intp), build
