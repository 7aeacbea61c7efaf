"""Changes to numba's cache of compiled kernels.

They let several processes share the cache, and keep a damaged or read-only cache from ending a job.
"""

import logging
import pickle
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from mfdask.storage.disk import try_lock

log = logging.getLogger(__name__)

# Two of the changes use numba's private names, which are known to be right up to this version.
_LAST_KNOWN_NUMBA = (0, 68)


@cache
def warn_once(message: str) -> None:
    """Log a warning, unless this process has already logged the same one."""
    log.warning(message)


def make_safe(dispatcher: Any) -> None:
    """Add checksums, recovery from errors and a lock to the cache of one compiled function."""
    if numba.version_info.short <= _LAST_KNOWN_NUMBA:
        _load_without_compiler(dispatcher._cache)
        _add_checksums(dispatcher._cache._cache_file)
    if hasattr(dispatcher, "_cache"):
        _survive_failures(dispatcher._cache)
    compile_or_load = dispatcher.compile
    lock = Path(dispatcher.stats.cache_path, f"{dispatcher.py_func.__name__}.lock")

    def one_at_a_time(signature: Any) -> Any:
        with global_compiler_lock, _locked(lock):
            return compile_or_load(signature)

    dispatcher.compile = one_at_a_time


def _load_without_compiler(function_cache: Any) -> None:
    """Load from the cache without importing numba's compiler, which numba would do first."""

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return function_cache._load_overload(signature, context)

    function_cache.load_overload = load


def _add_checksums(files: Any) -> None:
    """Store a checksum with the machine code, and check it on loading.

    Without it, code with a changed byte would still load, and then crash or give wrong numbers.
    """
    dump = files._dump

    def dump_with_checksum(content: Any) -> bytes:
        # pickle ignores any bytes after its own data, so the checksum can follow it.
        data: bytes = dump(content)
        return data + zlib.crc32(data).to_bytes(4)

    def load_checked(name: str) -> Any:
        data = Path(files._data_path(name)).read_bytes()
        if zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
            raise ValueError("wrong checksum")
        return pickle.loads(data)

    files._dump = dump_with_checksum
    files._load_data = load_checked


def _survive_failures(function_cache: Any) -> None:
    """Turn errors in reading or writing the cache into warnings."""
    load = function_cache.load_overload
    save = function_cache.save_overload

    def load_or_discard(signature: Any, context: Any) -> Any:
        try:
            return load(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            warn_once(
                f"The compiled code in {function_cache.cache_path} cannot be read, so it is "
                "compiled again."
            )
            with suppress(OSError):
                function_cache.flush()
            return None

    def save_if_possible(signature: Any, compiled: Any) -> None:
        try:
            save(signature, compiled)
        except Exception:  # Saving reads the index too, which may be damaged and not replaceable.
            warn_once(
                f"Compiled code cannot be saved in {function_cache.cache_path}, so the next job "
                "will compile it again. Set NUMBA_CACHE_DIR to a writable folder."
            )

    function_cache.load_overload = load_or_discard
    function_cache.save_overload = save_if_possible


@contextmanager
def _locked(lock: Path) -> Iterator[None]:
    """Hold a lock file, waiting for it if necessary. If it cannot be opened, go on without it.

    When workers start together, one then compiles and the others load what it has cached. Two
    workers that wrote numba's cache at once could also leave its index pointing at the wrong code.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = stack.enter_context(lock.open("ab")).fileno()
            while not try_lock(descriptor):
                time.sleep(0.02)
        yield
