"""Keeping Dask's setting for the C library's allocator from slowing the workers."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from distributed import WorkerPlugin

# Dask starts its workers with this value in MALLOC_TRIM_THRESHOLD_. glibc then returns each freed
# array to the system, and the next one must be zeroed page by page again.
_DASK_TRIM_THRESHOLD = 65536
_FIXED_MMAP_THRESHOLD = 128 * 1024
# Without that variable, glibc raises its two thresholds by itself, up to these values.
_USUAL_TRIM_THRESHOLD = 64 * 2**20
_USUAL_MMAP_THRESHOLD = 32 * 2**20
# These are the numbers of the two parameters in malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_PLUGIN_NAME = "mfdask-reuse-freed-memory"


class ReuseFreedMemory(WorkerPlugin):
    """Gives each worker, also one that joins later, the thresholds of an ordinary process."""

    def setup(self, worker: Any) -> None:
        _set_thresholds(trim=_USUAL_TRIM_THRESHOLD, mmap=_USUAL_MMAP_THRESHOLD)

    def teardown(self, worker: Any) -> None:
        _set_thresholds(trim=_DASK_TRIM_THRESHOLD, mmap=_FIXED_MMAP_THRESHOLD)


def _set_thresholds(*, trim: int, mmap: int) -> None:
    # Any other value of the variable is the site's own choice.
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASK_TRIM_THRESHOLD)
    if is_default and platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_TRIM_THRESHOLD, trim)
        library.mallopt(_M_MMAP_THRESHOLD, mmap)


@contextmanager
def reusing_freed_memory(client: Any) -> Iterator[None]:
    """Let the client's workers reuse freed memory, and restore Dask's setting at the end."""
    client.register_plugin(ReuseFreedMemory(), name=_PLUGIN_NAME)
    try:
        yield
    finally:
        # The scheduler may be gone, or another job on it may have removed the plugin.
        if client.status == "running":
            with suppress(OSError, ValueError, KeyError):
                client.unregister_worker_plugin(_PLUGIN_NAME)
