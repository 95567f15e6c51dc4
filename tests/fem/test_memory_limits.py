"""What a solve may take of memory, on folders that stand in for /proc and /sys."""

import platform
import subprocess
import sys

from mpi4py import MPI

import pytest

from flowsense.fem.domains import memory

MB = 2**20
NO_LIMIT = 9223372036854771712  # as cgroups of version 1 write it
VERSION_2 = "35 24 0:30 / /sys/fs/cgroup rw,nosuid shared:9 - cgroup2 cgroup2 rw,nsdelegate\n"


def version_1(top="/"):
    return (
        "30 25 0:26 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
        f"31 25 0:27 {top} /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
        f"32 25 0:28 {top} /sys/fs/cgroup/memory rw shared:14 - cgroup cgroup rw,memory\n"
    )


def limits(address_space="unlimited", data="unlimited"):
    return (
        "Limit                     Soft Limit           Hard Limit           Units\n"
        f"Max data size             {data}            unlimited            bytes\n"
        f"Max address space         {address_space}            {8000 * MB}            bytes\n"
    )


class Ranks:
    """So many ranks on one machine, which are all alike."""

    def __init__(self, size):
        self.size = size

    def allgather(self, value):
        return [value] * self.size


@pytest.fixture
def available(tmp_path, monkeypatch):
    """Give the MB for a process that holds 100 MB, on a machine with 1900 MB more, and with these further files."""
    monkeypatch.setattr(memory, "_SYSTEM_ROOT", tmp_path)

    def with_files(files, ranks=1):
        usual = {
            "proc/meminfo": f"MemFree: 5 kB\nMemAvailable:   {1900 * 1024} kB\n",
            "proc/self/status": f"VmSize:\t{700 * 1024} kB\nVmRSS:\t{100 * 1024} kB\nVmData:\t{200 * 1024} kB\n",
            "proc/self/limits": limits(),
        }
        for name, text in (usual | files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))
        return memory.available_memory(Ranks(ranks)) / MB

    return with_files


def test_without_limits_it_is_what_the_machine_has_free(available):
    assert available({}) == 2000


@pytest.mark.parametrize(
    ("stated", "expected"),
    [(limits(address_space=1500 * MB), 900), (limits(data=1500 * MB), 1400), (limits(1500 * MB, 600 * MB), 500)],
)
def test_ulimit_counts_less_what_is_mapped_already(available, stated, expected):
    assert available({"proc/self/limits": stated}) == expected


SLURM_2 = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0\n",
    "proc/self/mountinfo": VERSION_2,
    "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max\n",
    "sys/fs/cgroup/slurm/job_7/memory.max": f"{1000 * MB}\n",
    "sys/fs/cgroup/slurm/job_7/memory.stat": f"anon {300 * MB}\nfile {600 * MB}\nanon_thp {50 * MB}\n",
    "sys/fs/cgroup/slurm/job_8/memory.max": f"{10 * MB}\n",
}
SLURM_1 = {
    "proc/self/cgroup": "5:cpu:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
    "proc/self/mountinfo": version_1(),
    "sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT,
    "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": NO_LIMIT,
    "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": 1000 * MB,
    "sys/fs/cgroup/memory/slurm/job_7/memory.stat": f"hierarchical_memory_limit {1000 * MB}\ntotal_rss {300 * MB}\n",
}
CONTAINER_2 = {"proc/self/cgroup": "0::/\n", "proc/self/mountinfo": VERSION_2, "sys/fs/cgroup/memory.max": 800 * MB}
CONTAINER_1 = {
    "proc/self/cgroup": "4:memory:/docker/abc\n",
    "proc/self/mountinfo": version_1("/docker/abc"),
    "sys/fs/cgroup/memory/memory.limit_in_bytes": 800 * MB,
}
HIDDEN_PARENT = {
    "sys/fs/cgroup/memory/memory.limit_in_bytes": NO_LIMIT,
    "sys/fs/cgroup/memory/memory.stat": f"hierarchical_memory_limit {800 * MB}\n",
}


@pytest.mark.parametrize(
    "files",
    [
        SLURM_2,
        SLURM_1,
        CONTAINER_2,
        CONTAINER_1,
        CONTAINER_1 | HIDDEN_PARENT,
        CONTAINER_2 | {"proc/self/cgroup": "0::/../elsewhere\n"},
        CONTAINER_2 | {"sys/fs/cgroup/memory.max": "max\n", "sys/fs/cgroup/memory.high": 800 * MB},
    ],
)
def test_a_cgroup_and_its_parents_count_less_what_others_hold(available, files):
    assert available(files) == 800


def test_ranks_share_a_cgroup_but_each_has_its_ulimit(available):
    assert available({"proc/self/limits": limits(address_space=1000 * MB)}, ranks=2) == 2 * 400
    assert available(SLURM_2, ranks=2) == 700 + 2 * 100


def test_files_that_are_missing_or_garbled_set_no_limit(available):
    garbled = dict.fromkeys(["proc/self/limits", "proc/self/cgroup", "sys/fs/cgroup/memory.max"], "?\n")
    assert available(CONTAINER_2 | garbled) == 2000
    assert memory.available_memory(MPI.COMM_SELF) == 2000 * MB


@pytest.mark.skipif(platform.system() != "Linux", reason="only Linux states its limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_what_is_said_to_be_free_under_a_real_limit_can_be_had_and_little_more(kind):
    program = f"""
import resource, numpy, pytest
from mpi4py import MPI
from flowsense.fem.domains import memory
resource.setrlimit(resource.{kind}, (2 * 10**9, resource.getrlimit(resource.{kind})[1]))
available = int(memory.available_memory(MPI.COMM_SELF))
numpy.empty(available - 4 * 10**8, "u1")
with pytest.raises(MemoryError):
    numpy.empty(available + 10**8, "u1")
"""
    subprocess.run([sys.executable, "-c", program], check=True)
