"""Speeds up the start of a command, by sparing the libraries work that no command needs."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# Dask and xarray load these if they are installed, for sparse arrays, units and notebooks.
_NOT_NEEDED = ("scipy.sparse", "scipy.fftpack", "jinja2", "pint")


@contextmanager
def importing() -> Iterator[None]:
    """Turn off garbage collection for the imports inside, and never search their objects later."""
    # If the libraries are loaded, another program is calling. Its objects must stay collectable.
    if "xarray" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        _import_arrays()
        yield
    finally:
        gc.freeze()
        gc.enable()
        # At its exit, Python would otherwise search the later imports too, several times.
        atexit.register(gc.freeze)


def _import_arrays() -> None:
    """Import Dask's and xarray's arrays as if `_NOT_NEEDED` were absent. Others may import them."""
    hidden: dict[str, Any] = {name: None for name in _NOT_NEEDED if name not in sys.modules}
    sys.modules.update(hidden)
    # A version that needs one of them is imported later, in the usual way.
    with suppress(ImportError):
        import dask.array  # noqa: F401
        import xarray

        xarray.Variable((), 0).to_numpy()  # This looks for pint, once in a process.
    for name in hidden:
        del sys.modules[name]
