"""The private and undocumented names of Numba, through which its cache is changed."""

import pickle
import threading
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numba

# Up to this version, cached code is known to load without Numba's compiler. With a later one, that
# could fail in machine code, where no error can be caught.
_LAST_KNOWN_VERSION = (0, 68)
_own_lock = threading.RLock()


def compiler_lock() -> AbstractContextManager[Any]:
    """Return the lock that Numba holds while it compiles or loads a function."""
    try:
        from numba.core.compiler_lock import global_compiler_lock
    except ImportError:
        return _own_lock
    lock: AbstractContextManager[Any] = global_compiler_lock
    return lock


def cache_of(dispatcher: Any) -> Any:
    """Return the cache of a compiled function, or None if it is of an unknown kind."""
    cache = getattr(dispatcher, "_cache", None)
    names = ("load_overload", "save_overload", "flush")
    return cache if all(hasattr(cache, name) for name in names) else None


def load_without_compiler(cache: Any) -> None:
    """Let a cache load code without importing Numba's compiler first. This only saves time."""
    with suppress(ImportError, AttributeError):
        from numba.core.runtime import rtsys

        initialize, load = rtsys.initialize, cache._load_overload

        def load_at_once(signature: Any, context: Any) -> Any:
            initialize(context)
            return load(signature, context)

        if numba.version_info.short <= _LAST_KNOWN_VERSION:
            cache.load_overload = load_at_once


def add_checksums(cache: Any, *, on_unchecked: Callable[[], None]) -> None:
    """Store a checksum with the machine code, and check it on loading.

    `on_unchecked` is called whenever Numba has loaded code without that check.
    """
    checked: list[str] = []
    with suppress(AttributeError):
        files = cache._cache_file
        dump, path_of = files._dump, files._data_path

        def dump_with_checksum(content: Any) -> bytes:
            # pickle ignores any bytes after its own data, so the checksum can follow it.
            data: bytes = dump(content)
            return data + zlib.crc32(data).to_bytes(4)

        def load_checked(name: str) -> Any:
            data = Path(path_of(name)).read_bytes()
            if zlib.crc32(data[:-4]).to_bytes(4) != data[-4:]:
                raise ValueError("wrong checksum")
            checked.append(name)
            return pickle.loads(data)

        files._dump, files._load_data = dump_with_checksum, load_checked
    load = cache.load_overload

    def load_and_notice(signature: Any, context: Any) -> Any:
        checked.clear()
        compiled = load(signature, context)
        if compiled is not None and not checked:
            on_unchecked()
        return compiled

    cache.load_overload = load_and_notice


def survive_failures(
    cache: Any, *, on_unreadable: Callable[[], None], on_unwritable: Callable[[], None]
) -> None:
    """Let a cache call these functions in place of raising errors."""
    load, save = cache.load_overload, cache.save_overload

    def load_or_discard(signature: Any, context: Any) -> Any:
        try:
            return load(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            on_unreadable()
            with suppress(OSError):
                cache.flush()
            return None

    def save_if_possible(signature: Any, compiled: Any) -> None:
        try:
            save(signature, compiled)
        except Exception:  # Saving reads the index too, which may be damaged and not replaceable.
            on_unwritable()

    cache.load_overload, cache.save_overload = load_or_discard, save_if_possible
