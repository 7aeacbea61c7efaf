"""Keeping Dask's setting for the C library's allocator from slowing the workers."""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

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

_busy_threads: set[int] = set()
_lock = threading.Lock()


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Give a worker the thresholds of an ordinary process, while any of its threads is inside."""
    with _lock:
        _busy_threads.add(threading.get_ident())
        _set_thresholds(trim=_USUAL_TRIM_THRESHOLD, mmap=_USUAL_MMAP_THRESHOLD)
    try:
        yield
    finally:
        with _lock:
            _busy_threads.discard(threading.get_ident())
            if not _busy_threads:
                _set_thresholds(trim=_DASK_TRIM_THRESHOLD, mmap=_FIXED_MMAP_THRESHOLD)


def _set_thresholds(*, trim: int, mmap: int) -> None:
    # Any other value of the variable is the site's own choice.
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == str(_DASK_TRIM_THRESHOLD)
    if is_default and (library := _glibc()):
        library.mallopt(_M_TRIM_THRESHOLD, trim)
        library.mallopt(_M_MMAP_THRESHOLD, mmap)


@cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
