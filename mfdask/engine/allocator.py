"""Keeping the C library's allocator from returning memory that the next chunk needs again."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from mfdask.engine.process_settings import while_any_thread_is_inside

# Dask starts its workers with this value in MALLOC_TRIM_THRESHOLD_. glibc then returns each freed
# array to the system, and the next one must be zeroed page by page again.
_DASK_TRIM_THRESHOLD = 65536
_FIXED_MMAP_THRESHOLD = 128 * 1024
# Without that variable, glibc raises its two thresholds by itself, up to these values.
_USUAL_TRIM_THRESHOLD = 64 * 2**20
_USUAL_MMAP_THRESHOLD = 32 * 2**20
# glibc also returns a thread's heap as soon as it is empty, unless this much is to be kept spare.
_KEPT_SPARE = 64 * 2**20
_USUAL_SPARE = 128 * 1024
# These are the numbers of the parameters in malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8

_TRIM_VARIABLE = "MALLOC_TRIM_THRESHOLD_"
_VARIABLES = {_TRIM_VARIABLE, "MALLOC_MMAP_THRESHOLD_", "MALLOC_TOP_PAD_", "GLIBC_TUNABLES"}


@while_any_thread_is_inside
@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Let this process keep some freed memory for each thread."""
    is_dask_worker = os.environ.get(_TRIM_VARIABLE) == str(_DASK_TRIM_THRESHOLD)
    # Any other such variable is the site's own choice.
    chosen = os.environ.keys() & _VARIABLES
    if chosen - ({_TRIM_VARIABLE} if is_dask_worker else set()) or not _glibc():
        yield
        return
    usual = {"trim": _USUAL_TRIM_THRESHOLD, "mmap": _USUAL_MMAP_THRESHOLD}
    of_dask = {"trim": _DASK_TRIM_THRESHOLD, "mmap": _FIXED_MMAP_THRESHOLD}
    _set(**usual, spare=_KEPT_SPARE)
    try:
        yield
    finally:
        _set(**(of_dask if is_dask_worker else usual), spare=_USUAL_SPARE)


def limit_heaps(count: int) -> None:
    """Let all threads share a few heaps. Call this before the process has many threads."""
    if _glibc() and not os.environ.keys() & {"MALLOC_ARENA_MAX", "GLIBC_TUNABLES"}:
        _glibc().mallopt(_M_ARENA_MAX, count)


def _set(*, trim: int, mmap: int, spare: int) -> None:
    _glibc().mallopt(_M_TRIM_THRESHOLD, trim)
    _glibc().mallopt(_M_MMAP_THRESHOLD, mmap)
    _glibc().mallopt(_M_TOP_PAD, spare)


@cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
