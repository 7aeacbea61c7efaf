"""Keeps the garbage collector off the libraries, where it finds nothing and takes long."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def importing() -> Iterator[None]:
    """Around the imports of a command. What they make is never garbage."""
    # A program that has them already has objects of its own, which must stay collectable.
    if "xarray" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        # On its way out Python would search what is imported later too, several times over.
        atexit.register(gc.freeze)
