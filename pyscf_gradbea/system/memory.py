"""How much memory this job may still take."""

import contextlib
import ctypes
import os
import re
import resource
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import psutil

from ..errors import InputError

MB = 1e6
FEWER_ORBITALS = "Pass an active space of fewer orbitals, such as a CASCI object or its FCIDUMP"

CGROUPS, MEMBERSHIPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# By a line's controller: its folder, the files of the limits and of the use, and the prefix under
# which memory.stat counts the cache of the group with its descendants.
_VERSIONS = {
    "": ("", ("memory.max", "memory.high"), "memory.current", ""),
    "memory": ("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


def _left_in_group(folder: Path, limit: str, use: str, prefix: str) -> int:
    """Return the bytes that a cgroup has left. Cached files count as used, but give way."""
    left = int((folder / limit).read_text())
    with contextlib.suppress(OSError):
        left -= int((folder / use).read_text())
        counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
        left += sum(int(counts.get(f"{prefix}{x}_file", 0)) for x in ("active", "inactive"))
    return left


def _left_in_cgroups() -> Iterator[int]:
    """Yield the bytes left under each limit.

    Slurm limits a job in a group above the task's own, and Docker in the one at the root.
    """
    for line in MEMBERSHIPS.read_text().splitlines() if MEMBERSHIPS.exists() else []:
        _, controllers, path = line.split(":", 2)
        for controller in _VERSIONS.keys() & controllers.split(","):
            mount, limits, *files = _VERSIONS[controller]
            own = Path(path.lstrip("/"))
            for group, limit in product((own, *own.parents), limits):
                with contextlib.suppress(OSError, ValueError):  # not visible here, or "max"
                    yield _left_in_group(CGROUPS / mount / group, limit, *files)


def _slurm(name: str) -> int:
    """Return the largest count in one of Slurm's variables, as in "4(x2),3"; or 0."""
    counts = re.findall(r"(?:^|,)(\d+)", os.environ.get(f"SLURM_{name}", ""))
    return max(map(int, counts), default=0)


def _left_in_allocation() -> Iterator[int]:
    """Yield the bytes left of Slurm's allocation, which some sites enforce with no cgroup.

    The tasks that `srun` has started on one node share it. A batch script runs once, however many
    tasks its job could start.
    """
    if mebibytes := _slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"):
        share = (mebibytes << 20) // max(_slurm("STEP_TASKS_PER_NODE"), 1)
        yield share - psutil.Process().memory_info().rss


def address_space_megabytes() -> float:
    """Return what `ulimit -v` and `ulimit -d` allow one process."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((x / MB for x in limits if x != resource.RLIM_INFINITY), default=float("inf"))


def available_megabytes() -> float:
    """Return the machine's free memory, or what the job's limits leave if that is less."""
    limits = *_left_in_cgroups(), *_left_in_allocation()
    left = min([psutil.virtual_memory().available, *limits])
    return min(max(left, 0) / MB, address_space_megabytes())


def release_free_pages() -> None:
    """Give the system what this process has freed, where its C library is glibc."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def check_memory(what: str, megabytes: float, advice: str, limit: float | None = None) -> None:
    """Raise InputError if the work needs more than `limit`, or else than is free."""
    if megabytes > (limit := limit or available_megabytes()):
        raise InputError(
            f"{what} needs about {megabytes:.0f} MB of memory, but there are {limit:.0f} MB. "
            f"{advice}"
        )
