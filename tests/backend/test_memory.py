import subprocess
import sys

import pytest

from gsplice_gpu import GroupSplicingRegressor
from gsplice_gpu.backend import memory

GIB = 1 << 30
CGROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/job/step\n",
        "cgroup/job/step/memory.max": "max\n",
        "cgroup/job/memory.max": f"{3 * GIB}\n",
        "cgroup/job/memory.stat": f"anon {GIB}\nfile {2 * GIB}\nshmem 0\n",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu:/\n4:memory:/job\n",
        "cgroup/memory/job/memory.limit_in_bytes": f"{3 * GIB}\n",
        "cgroup/memory/job/memory.stat": f"total_cache {GIB}\ntotal_rss {GIB}\ntotal_shmem 0\n",
    },
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Gives a function that writes the files of a made-up machine."""
    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "cgroup")

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    write({"proc/meminfo": f"MemAvailable:   {8 << 20} kB\nSwapFree: 0 kB\n"})
    return write


@pytest.mark.parametrize("version", CGROUPS)
def test_a_control_groups_limit_counts_and_its_cached_files_do_not(version, system):
    assert memory.tightest_limit() == (8 * GIB, "this machine's free memory")
    system(CGROUPS[version])
    assert memory.tightest_limit() == (2 * GIB, "the memory limit of this job or container")


def test_a_working_set_that_would_not_fit_is_refused(system, rng):
    system(CGROUPS["version 2"] | {"cgroup/job/memory.max": f"{GIB + (40 << 20)}\n"})
    X = rng.standard_normal((1000, 1500))
    with pytest.raises(ValueError, match=r"comparing \d+ groups.*job or container would have"):
        GroupSplicingRegressor(300).fit(X, X[:, 0] + rng.standard_normal(1000))
    assert GroupSplicingRegressor(3).fit(X, X[:, 0]).selected_groups_.tolist() == [0]


LIMITED = """
import resource, numpy as np
from gsplice_gpu import GroupSplicingRegressor
X = np.ones((50, 200_000), np.int8)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30), resource.RLIM_INFINITY))
GroupSplicingRegressor(1000, device="cpu").fit(X, np.arange(50.0))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
@pytest.mark.slow
def test_a_real_ulimit_is_refused_before_the_first_read():
    result = subprocess.run([sys.executable, "-c", LIMITED], capture_output=True, text=True)
    message = result.stderr.splitlines()[-1]
    assert "the first read of X, with 1.5 GiB of factors" in message
    assert "`ulimit -v` would have to be" in message
