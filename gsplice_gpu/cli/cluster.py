"""Join a Dask cluster, or start one on this machine."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace

from ..backend import cuda
from ..backend.threads import thread_count
from ..data.wording import Log

log = Log(__name__)


@contextmanager
def connect(arguments: SimpleNamespace) -> Iterator[None]:
    if arguments.scheduler and arguments.workers:
        raise ValueError("Give --scheduler to join a cluster or --workers to start one, not both.")
    try:
        import dask
        from distributed import Client, LocalCluster
    except ImportError as error:
        raise ImportError(
            '--scheduler and --workers need Dask: pip install "dask[array,distributed]".'
        ) from error
    with ExitStack() as stack:
        target = arguments.scheduler
        if target is None:
            threads = max(1, thread_count() // arguments.workers)
            limits = {f"{name}_NUM_THREADS": threads for name in ("OMP", "MKL", "OPENBLAS")}
            limits["VECLIB_MAXIMUM_THREADS"] = threads
            stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": limits}))
            cluster = LocalCluster(
                n_workers=arguments.workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,  # a mapped .bed counts as a worker's memory, but can be given back
                silence_logs=logging.ERROR,
            )
            target = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(target))
        except OSError as error:
            raise ValueError(f"No Dask scheduler answers at {target}: {error}") from error
        if arguments.workers and arguments.device in ("auto", "cuda"):
            for number, worker in enumerate(sorted(client.nthreads())):
                client.run(_use_gpu, number, workers=[worker])
        log.info("Dask cluster with %d worker[s].", len(client.nthreads()))
        yield


def _use_gpu(number: int) -> None:
    """Give local workers the GPUs in turn."""
    with suppress(cuda.NoGpuError):
        cuda.default_gpu = number % cuda.count_gpus()
