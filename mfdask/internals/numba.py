"""The private and undocumented names of Numba, through which its cache is changed."""

import hashlib
import pickle
import threading
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numba

# Up to this version, the ways to save time are known to work. With a later one, they could fail in
# machine code, where no error can be caught.
LAST_KNOWN_VERSION = (0, 68)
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


def add_unwritable_cache(dispatcher: Any) -> bool:
    """Give a cache to a function for which no folder is writable. Return whether that worked."""
    try:
        from numba.core import caching

        class Locator(caching.InTreeCacheLocator):
            def ensure_cache_path(self) -> None:
                pass

        class Implementation(caching.CompileResultCacheImpl):
            _locator_classes = (Locator,)

        class Cache(caching.FunctionCache):
            _impl_class = Implementation

        dispatcher._cache = Cache(dispatcher.py_func)
    except (ImportError, AttributeError, RuntimeError):
        return False
    return True


def load_from_read_only_folders(cache: Any, function: Any) -> None:
    """Let a cache also look in the folders that Numba passes over because they are read-only."""
    with suppress(ImportError, AttributeError):
        from numba.core import caching

        files, load, name = cache._cache_file, cache._cache_file.load, cache._impl.filename_base
        kinds = [caching.InTreeCacheLocator, caching.UserWideCacheLocator]
        kinds += [caching.UserProvidedCacheLocator] if numba.config.CACHE_DIR else []

        def load_from(locator: Any, key: Any) -> Any:
            folder = locator.get_cache_path()
            if not Path(folder).is_dir() or _is_writable(locator):
                return None
            other = caching.IndexDataCacheFile(folder, name, locator.get_source_stamp())
            return files._load_data(str(Path(folder, other._load_index()[key]).absolute()))

        def load_from_any(key: Any) -> Any:
            found = load(key)
            for kind in kinds:
                # A damaged file there cannot be replaced, so it counts as absent.
                with suppress(Exception):
                    found = found or load_from(kind(function, function.__code__.co_filename), key)
            return found

        files.load = load_from_any


def _is_writable(locator: Any) -> bool:
    try:
        locator.ensure_cache_path()
    except OSError:
        return False
    return True


class PortableCode:
    """The machine code of one function and signature, as bytes that another machine can load."""

    def __init__(self, cache: Any, signature: Any, context: Any) -> None:
        self.cache, self.context = cache, context
        self.key = cache._index_key(signature, context.codegen())
        # The key names the processor, and the first part the versions of Python and of our code.
        facts = cache._impl.filename_base, cache._impl.locator.get_source_stamp(), self.key
        self.name = hashlib.sha256(repr((facts, numba.__version__)).encode()).hexdigest()

    def dump(self, compiled: Any) -> bytes:
        return bytes(self.cache._cache_file._dump((self.key, self.cache._impl.reduce(compiled))))

    def load(self, content: bytes) -> Any:
        """Return the compiled function, and keep it in the cache if that can be written."""
        key, data = pickle.loads(content)
        if key != self.key:
            return None
        with suppress(Exception):
            self.cache._cache_file.save(key, data)
        return self.cache._impl.rebuild(self.context, data)


def load_without_compiler(cache: Any) -> None:
    """Let a cache load code without importing Numba's compiler first. This only saves time."""
    with suppress(ImportError, AttributeError):
        from numba.core.runtime import rtsys

        initialize, load = rtsys.initialize, cache._load_overload

        def load_at_once(signature: Any, context: Any) -> Any:
            initialize(context)
            return load(signature, context)

        if numba.version_info.short <= LAST_KNOWN_VERSION:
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
