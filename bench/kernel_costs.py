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
    print("| Residuals | PTX instructions | Bytes from global memory | Registers |")
    for width in packed_cuda.WIDTHS["products"]:
        name = f"productsILi{width}ELi2E"
        body = next(part for part in ptx.split(".entry ") if name in part[:40])
        parts = re.split(r"(?m)^\$L__BB\w+:|(?<= bra) ", body)
        loop = max(parts, key=lambda block: block.count("dp4a"))
        counts = Counter(re.findall(r"(?m)^\t([a-z][\w.]+)", loop))
        assert counts["dp4a.s32.s32"] == width * GENOTYPES // 2  # two bytes, for four calls
        # A block of 256 variants reads each limb once.
        read = 1 / 4 + 2 * width / 256
        registers = re.search(rf"{name}.*?Used (\d+) registers", report, re.DOTALL)[1]
        print(f"| {width} | {counts.total() / GENOTYPES:.1f} | {read:.2f} | {registers} |")
    print("Bytes spilled, by all kernels:", sum(map(int, re.findall(r"(\d+) bytes spill", report))))


if __name__ == "__main__":
    main()
