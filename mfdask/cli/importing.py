"""Speeds up the start of a command, by keeping the garbage collector away from the libraries."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Turn off garbage collection for the imports inside, and never search their objects later."""
    # If the libraries are loaded, another program is calling. Its objects must stay collectable.
    if "xarray" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        # At its exit, Python would otherwise search the later imports too, several times.
        atexit.register(gc.freeze)
