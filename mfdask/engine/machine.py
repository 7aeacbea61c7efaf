"""How much memory and how many cores this process may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import psutil

from mfdask.internals.dask import cpu_count

_CGROUP = Path("/sys/fs/cgroup")
# The memory that Python takes with NumPy, numba, Dask, xarray and Zarr, while it compiles kernels.
PROCESS_BYTES = 430_000_000


def cores() -> int:
    """Return the number of cores, or fewer if a batch system has granted fewer."""
    names = ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")
    return min([cpu_count(), *filter(None, map(_number_in_environment, names))])


def memory() -> int:
    """Return the default memory budget in bytes.

    It is the smallest of the free memory, the limits of the cgroups, and the limit of a SLURM job.
    """
    already_used = psutil.Process().memory_info().rss
    per_core = _number_in_environment("SLURM_MEM_PER_CPU") * (
        _number_in_environment("SLURM_CPUS_ON_NODE") or 1
    )
    batch = [
        megabytes * 2**20 for megabytes in (_number_in_environment("SLURM_MEM_PER_NODE"), per_core)
    ]
    limits = [psutil.virtual_memory().available + already_used, *batch, *_cgroup_limits()]
    return min(limit for limit in limits if limit)


def _number_in_environment(name: str) -> int:
    """Return the whole number in an environment variable, or 0 if it holds none."""
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else 0


def _cgroup_limits(membership: Path = Path("/proc/self/cgroup")) -> Iterator[int]:
    """Yield the memory limits of the Linux control groups (version 1 or 2) of this process."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root = _CGROUP / "memory" if controllers else _CGROUP
            # Above memory.high, Linux does not end a process, but slows it almost to a halt.
            names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
            # A batch system sets the limit on an ancestor of the process's own group.
            for folder, name in product((Path(group), *Path(group).parents), names):
                with suppress(OSError, ValueError):
                    yield int((root / folder.relative_to("/") / name).read_text())
