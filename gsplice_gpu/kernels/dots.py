"""Integer dot products, by the best instruction of the processor that is compiled for."""

from __future__ import annotations

from typing import Any, NamedTuple

from llvmlite import ir
from numba.core.registry import cpu_target

from .simd import call, targets

I32 = ir.IntType(32)


class Route(NamedTuple):
    """Multiplies vectors of signed integers, and adds neighbouring products into sums.

    Attributes
    ----------
    needs : the processor's features, as LLVM names them.
    bits, element : the widths of a vector, and of each number in it.
    instruction : LLVM's intrinsic. With none, plain arithmetic serves any processor.
    accumulates : whether the instruction takes the sums so far.
    sum_bits : the width of each sum.
    """

    needs: tuple[str, ...]
    bits: int
    element: int
    instruction: str = ""
    accumulates: bool = False
    sum_bits: int = 32

    @property
    def lanes(self) -> int:
        return self.bits // self.element

    @property
    def carry(self) -> int:
        """Added to a limb, and then flipped back, this makes each of its elements signed."""
        return 128 * (self.element == 8)

    @property
    def neighbours(self) -> int:
        return self.sum_bits // self.element

    @property
    def operand(self) -> Any:
        return ir.VectorType(ir.IntType(self.element), self.lanes)

    @property
    def sums(self) -> Any:
        return ir.VectorType(ir.IntType(self.sum_bits), self.bits // self.sum_bits)

    def dot(self, builder: Any, sums: Any, left: Any, right: Any) -> Any:
        if self.accumulates:
            # LLVM long took x86's operands as 32-bit lanes, and still accepts them so.
            kind = self.sums if "x86" in self.instruction else self.operand
            operands = [builder.bitcast(vector, kind) for vector in (left, right)]
            return call(builder, self.instruction, self.sums, [sums, *operands])
        if self.instruction:
            return builder.add(sums, call(builder, self.instruction, self.sums, [left, right]))
        wide = ir.VectorType(I32, self.lanes)
        products = builder.mul(builder.sext(left, wide), builder.sext(right, wide))
        total, *others = (
            picked(builder, products, products, range(first, self.lanes, self.neighbours))
            for first in range(self.neighbours)
        )
        for other in others:
            total = builder.add(total, other)
        return builder.add(sums, total)


def picked(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Some lanes of two vectors that are laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(I32, len(lanes))(list(lanes)))


def _x86(needs: str, bits: int, instruction: str) -> Route:
    return Route(tuple(needs.split()), bits, 16, f"llvm.x86.{instruction}", "vnni" in needs)


#: Best first. VNNI's saturating form never saturates here; LLVM would split the other into two.
ROUTES = {
    "AVX-512 VNNI": _x86("avx512bw avx512vnni", 512, "avx512.vpdpwssds.512"),
    "AVX-512": _x86("avx512bw", 512, "avx512.pmaddw.d.512"),
    "AVX-VNNI": _x86("avx2 avxvnni", 256, "avx512.vpdpwssds.256"),
    "AVX2": _x86("avx2", 256, "avx2.pmadd.wd"),
    "ARM": Route(("dotprod",), 128, 8, "llvm.aarch64.neon.sdot.v4i32.v16i8", True),
    "portable": Route((), 128, 16),
}
ROUTE = next(
    route
    for route in ROUTES.values()
    if all(targets(cpu_target.target_context, feature) for feature in route.needs)
)
#: Bytes take half as much decoding. Its 16-bit sums just hold 2,048 hard calls, and no dosages.
AVX2_BYTES = Route(("avx2",), 256, 8, "llvm.x86.avx2.pmadd.ub.sw", sum_bits=16)


def route_for(bits: int) -> Route:
    """For codes of so many `bits`."""
    return AVX2_BYTES if bits == 2 and ROUTE is ROUTES["AVX2"] else ROUTE
