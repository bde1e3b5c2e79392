"""Clocks and memory gauges."""

import statistics
import subprocess
import sys
import time
import tracemalloc


def seconds(work, rounds=1):
    """The median time of `work`."""
    times = []
    for _ in range(rounds):
        time.sleep(0.1)  # lets idle BLAS and OpenMP threads stop spinning
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def benchmarked(benchmark, work, rounds=7, before=lambda: None):
    """The median warm time of `work`, by pytest-benchmark. `before` is called for each round."""

    def setup():
        before()
        time.sleep(0.1)

    benchmark.pedantic(work, setup=setup, rounds=rounds, warmup_rounds=1)
    return benchmark.stats.stats.median


def peak_bytes(work):
    """The most memory that `work` holds at once, by tracemalloc, which sees NumPy and Numba."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def process(command):
    """The seconds and the peak resident bytes of a command, on Linux."""
    # A child's peak starts from its parent's, so a small interpreter stands in between.
    gauge = (
        "import resource, subprocess, sys, time; started = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "print(time.perf_counter() - started, "
        "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    elapsed, kilobytes = subprocess.check_output(
        [sys.executable, "-c", gauge, *map(str, command)]
    ).split()
    return float(elapsed), 1024 * int(kilobytes)
