"""Changes to numba's cache of compiled kernels.

They let several processes share the cache, and keep a damaged or read-only cache from ending a job.
"""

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

log = logging.getLogger(__name__)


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
    if function_cache := internals.cache_of(dispatcher):
        internals.load_without_compiler(function_cache)
        internals.add_checksums(function_cache, on_unchecked=unchecked)
        internals.survive_failures(
            function_cache,
            on_unreadable=partial(
                warn_once, f"The compiled code in {folder} cannot be read, so it is compiled again."
            ),
            on_unwritable=partial(
                warn_once,
                f"Compiled code cannot be saved in {folder}, so the next job will compile it "
                "again. Set NUMBA_CACHE_DIR to a writable folder.",
            ),
        )
    else:
        unchecked()
    compile_or_load = dispatcher.compile
    lock = folder / f"{dispatcher.py_func.__name__}.lock"

    def one_at_a_time(signature: Any) -> Any:
        with internals.compiler_lock(), _locked(lock):
            return compile_or_load(signature)

    dispatcher.compile = one_at_a_time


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
