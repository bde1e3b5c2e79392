"""Instructions and bytes for each genotype in the CUDA passes, from the compiled code.

Run ``python -m bench.kernel_costs``. It needs nvcc and no GPU, and says nothing about time.
"""

import re
import subprocess
import tempfile
from collections import Counter
from pathlib import Path

from gsplice_gpu.kernels import packed_cuda

#: The inner loop of `products` takes 16 bytes of each of two variants.
GENOTYPES = 2 * 64


def compiled(architecture="sm_80"):
    """The PTX, and ptxas's report."""
    uses = "".join(f"(void*){name}," for name in packed_cuda.INSTANCES)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "k.cu")
        source.write_text(f"{packed_cuda.source()}\nvoid* instances[] = {{{uses}}};")
        nvcc = ["nvcc", *packed_cuda.OPTIONS, f"-arch={architecture}", source]
        report = subprocess.check_output(
            [*nvcc, "-cubin", "-Xptxas", "-v", "-o", f"{folder}/k"],
            stderr=subprocess.STDOUT,
            text=True,
        )
        return subprocess.check_output([*nvcc, "-ptx", "-o", "/dev/stdout"], text=True), report


def main():
    ptx, report = compiled()
    print("| Residuals | PTX instructions | Bytes from global memory | Registers | Spilled bytes |")
    for width in packed_cuda.WIDTHS["float", 2]:
        name = f"productsIfLi{width}ELi2E"
        body = next(part for part in ptx.split(".entry ") if name in part[:40])
        loop = max(re.split(r"(?m)^\$L__BB\w+:", body), key=lambda block: block.count("fma."))
        loop = loop[: loop.index(" bra", loop.rindex("fma."))]
        counts = Counter(re.findall(r"(?m)^\t([a-z][\w.]+)", loop))
        assert counts["fma.rn.f32"] == width * GENOTYPES
        assert sum(n for op, n in counts.items() if re.match(r"ld\.global.*v4\.[ub]32", op)) == 2
        # A block of 256 variants reads each residual once, in float32.
        read = 1 / 4 + 4 * width / 256
        spills, registers = re.search(
            rf"{name}.*?(\d+) bytes spill stores.*?Used (\d+) registers", report, re.DOTALL
        ).groups()
        print(
            f"| {width} | {counts.total() / GENOTYPES:.1f} | {read:.2f} | {registers} | {spills} |"
        )


if __name__ == "__main__":
    main()
