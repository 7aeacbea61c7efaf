"""The decorators that compile functions with numba.

A *kernel* is a compiled function that Python calls. A *helper* is one that only compiled code
calls. Both run on one thread, without the GIL and without fastmath. Kernels are cached on disk.

Kernels cannot allocate memory, so the caller passes in every array, work arrays included. In
return, numba does not have to count references.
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
from mfdask.internals.numba import add_unwritable_cache
from mfdask.internals.numba_compiler import compiler_options

log = logging.getLogger(__name__)

_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_KERNEL = {**_OPTIONS, **compiler_options(inlined=False)}
_HELPER = {**_OPTIONS, **compiler_options(inlined=True), "forceinline": True}
# Kernels take helpers and constants from these folders, so an edit there must recompile them.
KERNEL_FOLDERS = ("compiled", "crystal", "filter", "grain_finding", "grid", "manifolds", "weights")


def _fingerprint() -> str:
    """Return a digest of all source files from which kernels may take helpers or constants."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for folder in KERNEL_FOLDERS:
        for source in sorted((package / folder).glob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:12]


_FINGERPRINT = _fingerprint()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk."""
    # numba names the cache files after the function, and checks only the function's own source file
    # for edits. With the fingerprint in the name, an edit to a helper in another file also makes it
    # compile again.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        dispatcher = numba.njit(function, cache=True, **_KERNEL)
    except RuntimeError:
        # No folder is writable, but one may hold the code all the same.
        dispatcher = numba.njit(function, **_KERNEL)
        if not add_unwritable_cache(dispatcher):
            kernel_cache.warn_once(kernel_cache.NO_FOLDER)
            return dispatcher
    kernel_cache.make_safe(dispatcher)
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled code calls. It is inlined into its callers."""
    # njit would compile a separate version for each constant that is passed. This does not.
    return register_jitable(**_HELPER)(function)


def generic(declaration: Callable[..., Any]) -> Any:
    """Declare a helper that has one version for each NamedTuple class of its first argument.

    Add a version with ``@declaration.register(SomeClass)``, as with `functools.singledispatch`. The
    version is chosen during compilation, so a kernel contains only the versions that it is called
    with.
    """
    versions: dict[type, Callable[..., Any]] = {}

    def choose(first: Any, *rest: Any) -> Any:
        return versions[first.instance_class]

    overload(declaration, jit_options=_HELPER, strict=False)(choose)
    vars(declaration)["register"] = lambda kind: partial(versions.setdefault, kind)
    return declaration


class _CompilationNotice(event.Listener):
    """Tells the user, once, why the job pauses for compilation.

    numba sends the event only for a function that it did not find in its cache.
    """

    announced = False

    def on_start(self, compilation: Any) -> None:
        function = compilation.data["dispatcher"].py_func
        if not self.announced and function.__qualname__.endswith(_FINGERPRINT):
            self.announced = True
            log.warning("Compiling the code that this job needs. This is done once per install.")

    def on_end(self, compilation: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
