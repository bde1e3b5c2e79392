"""Check and time the package on a GPU: ``python -m bench.gpu_check --out DIR``. See docs/gpu.md."""
