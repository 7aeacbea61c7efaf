"""How functions are compiled: serial, without the GIL, without fastmath, and cached on disk.

Kernels allocate nothing. Their callers hand them every array, which spares the reference counting.
"""

import hashlib
import logging
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numba
from numba.core import event
from numba.extending import overload, register_jitable

from mfdask.compiled import kernel_cache

log = logging.getLogger(__name__)

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# Kernels take helpers and constants from these folders, so an edit there must recompile them.
KERNEL_FOLDERS = ("compiled", "crystal", "filter", "grain_finding", "grid", "manifolds", "weights")


def _fingerprint() -> str:
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    digest.update((package / "results.py").read_bytes())
    for folder in KERNEL_FOLDERS:
        for source in sorted((package / folder).glob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


_FINGERPRINT = _fingerprint()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls."""
    # numba names its cache after the function and watches only the function's own file. The
    # fingerprint makes it notice an edit to a helper in another one.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        dispatcher = numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:
        kernel_cache.say_once(
            "No folder for compiled code is writable; set NUMBA_CACHE_DIR to keep it."
        )
        return numba.njit(function, **_OPTIONS)
    kernel_cache.manage(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call, into its callers."""
    # Unlike njit, this compiles no further version for each constant that is passed.
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def generic(declaration: Callable[..., Any]) -> Any:
    """A helper with one version per NamedTuple class of its first argument.

    It works like `functools.singledispatch`, but while compiling: a kernel holds only the
    versions that it is called with.
    """
    versions: dict[type, Callable[..., Any]] = {}

    def choose(first: Any, *rest: Any) -> Any:
        return versions[first.instance_class]

    overload(declaration, jit_options={**_OPTIONS, "forceinline": True}, strict=False)(choose)
    vars(declaration)["register"] = lambda kind: partial(versions.setdefault, kind)
    return declaration


class _Announcer(event.Listener):
    """Explains the pause. numba sends the event only where its cache has no answer."""

    said = False

    def on_start(self, happening: Any) -> None:
        function = happening.data["dispatcher"].py_func
        if not self.said and function.__qualname__.endswith(_FINGERPRINT):
            self.said = True
            log.warning("Compiling what this job needs. Each kernel is compiled once per install.")

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
