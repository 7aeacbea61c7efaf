"""Changes to numba's cache of compiled kernels.

They let several processes share the cache, use one that is read-only, and keep a damaged one from
ending a job. Workers that share no folder get the code from the one that compiles it first.
"""

import gc
import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba

from mfdask.internals import numba as internals
from mfdask.storage.disk import try_lock
from mfdask.workers.exchange import Exchange

log = logging.getLogger(__name__)

NO_FOLDER = (
    "There is no writable folder for compiled code, so every job will compile it again. "
    "Set NUMBA_CACHE_DIR to a writable folder."
)
# The kernels that this process has defined, and the folders in which it could not save one.
kernels: list[Any] = []
unwritable: set[Path] = set()


@cache
def warn_once(message: str) -> None:
    """Log a warning, unless this process has already logged the same one."""
    log.warning(message)


def make_safe(dispatcher: Any) -> None:
    """Add checksums, recovery from errors and a lock to the cache of one compiled function."""
    folder = Path(dispatcher.stats.cache_path)
    # Without a checksum, code with a changed byte would load, and then crash or give wrong numbers.
    unchecked = partial(
        warn_once,
        f"With Numba {numba.__version__}, mfdask cannot check its compiled code for damage. Update "
        "mfdask, or install an earlier Numba.",
    )
    kernels.append(dispatcher)
    claims = ExitStack()

    def on_unwritable() -> None:
        unwritable.add(folder)
        warn_once(
            f"Compiled code cannot be saved in {folder}, so the next job will compile it again. "
            "Set NUMBA_CACHE_DIR to a writable folder."
        )

    if function_cache := internals.cache_of(dispatcher):
        internals.load_without_compiler(function_cache)
        internals.load_from_read_only_folders(function_cache, dispatcher.py_func)
        internals.add_checksums(function_cache, on_unchecked=unchecked)
        internals.survive_failures(
            function_cache,
            on_unreadable=partial(
                warn_once, f"The compiled code in {folder} cannot be read, so it is compiled again."
            ),
            on_unwritable=on_unwritable,
        )
        _share_among_workers(function_cache, dispatcher.targetctx, claims)
    else:
        unchecked()
    compile_or_load = dispatcher.compile
    lock = folder / f"{dispatcher.py_func.__name__}.lock"

    def one_at_a_time(signature: Any) -> Any:
        with internals.compiler_lock(), _locked(lock), claims, _without_collection():
            return compile_or_load(signature)

    dispatcher.compile = one_at_a_time


def _share_among_workers(function_cache: Any, context: Any, claims: ExitStack) -> None:
    """Let a cache on a worker fetch what it lacks, and offer what the worker has compiled.

    Other workers wait for this one until `claims` is closed.
    """
    load, save = function_cache.load_overload, function_cache.save_overload

    def load_or_fetch(signature: Any, context: Any) -> Any:
        compiled = load(signature, context)
        if compiled is None and (exchange := Exchange.current()):
            with suppress(Exception):
                code = internals.PortableCode(function_cache, signature, context)
                if content := claims.enter_context(exchange.claim(code.name)):
                    return code.load(content)
        return compiled

    def offer_and_save(signature: Any, compiled: Any) -> None:
        if exchange := Exchange.current():
            with suppress(Exception):
                code = internals.PortableCode(function_cache, signature, context)
                exchange.offer(code.name, code.dump(compiled))
        save(signature, compiled)

    function_cache.load_overload, function_cache.save_overload = load_or_fetch, offer_and_save


@contextmanager
def _without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would search the compiler's many objects in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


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
