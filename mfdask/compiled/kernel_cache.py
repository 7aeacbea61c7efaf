"""numba's cache of compiled kernels, made safe to share and unable to end a job."""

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

# The last version of numba whose private names are known to be those that are used here.
_LAST_KNOWN_NUMBA = (0, 68)


@cache
def say_once(message: str) -> None:
    log.warning(message)


def manage(dispatcher: Any) -> None:
    """Take charge of how a function that numba caches is loaded and saved."""
    if numba.version_info.short <= _LAST_KNOWN_NUMBA:
        _load_without_compiler(dispatcher._cache)
        _add_checksums(dispatcher._cache._cache_file)
    if hasattr(dispatcher, "_cache"):
        _survive_failures(dispatcher._cache)
    compile_or_load = dispatcher.compile
    lock = Path(dispatcher.stats.cache_path, f"{dispatcher.py_func.__name__}.lock")

    def one_at_a_time(signature: Any) -> Any:
        with global_compiler_lock, _held(lock):
            return compile_or_load(signature)

    dispatcher.compile = one_at_a_time


def _load_without_compiler(store: Any) -> None:
    """Before it loads from its cache, numba imports all that only compiling needs. Skip that."""

    def load(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return store._load_overload(signature, context)

    store.load_overload = load


def _add_checksums(files: Any) -> None:
    """Machine code with a changed byte would still load, and then crash or give wrong numbers."""
    dump = files._dump

    def dump_with_checksum(content: Any) -> bytes:
        # pickle ignores what follows its own data.
        data: bytes = dump(content)
        return data + zlib.crc32(data).to_bytes(4)

    def load_checked(name: str) -> Any:
        data = Path(files._data_path(name)).read_bytes()
        if zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
            raise ValueError("wrong checksum")
        return pickle.loads(data)

    files._dump, files._load_data = dump_with_checksum, load_checked


def _survive_failures(store: Any) -> None:
    load, save = store.load_overload, store.save_overload

    def load_or_forget(signature: Any, context: Any) -> Any:
        try:
            return load(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            say_once(f"Compiled code in {store.cache_path} cannot be read; compiling it again.")
            with suppress(OSError):
                store.flush()
            return None

    def save_if_possible(signature: Any, compiled: Any) -> None:
        try:
            save(signature, compiled)
        except Exception:  # Saving reads the index too, which may be damaged and not replaceable.
            say_once(
                f"Compiled code cannot be kept in {store.cache_path}, so the next job will compile "
                "it again; set NUMBA_CACHE_DIR to a writable folder."
            )

    store.load_overload, store.save_overload = load_or_forget, save_if_possible


@contextmanager
def _held(lock: Path) -> Iterator[None]:
    """Of workers that start together, one compiles and the others load what it has cached.

    Two that wrote numba's cache at once could also leave its index pointing at the wrong code.
    """
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = stack.enter_context(lock.open("ab")).fileno()
            while not try_lock(descriptor):
                time.sleep(0.02)
        yield
