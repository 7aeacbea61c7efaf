"""The private names of Numba through which its compiler is spared work. This only saves time.

Numba optimises each function together with all that it calls, and makes machine code of it. A
helper at the end of a long chain of calls would go through that once for each link.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import numba

from mfdask.internals.numba import LAST_KNOWN_VERSION

# These serve closures and expressions on whole arrays, which kernels do not have.
_IDLE_PASSES = ("InlineClosureLikes", "NopythonRewrites")


def compiler_options(*, inlined: bool) -> dict[str, Any]:
    """Return more options for `numba.njit`. An `inlined` function gets no machine code."""
    if numba.version_info.short > LAST_KNOWN_VERSION:
        return {}
    return {"pipeline_class": _HelperCompiler if inlined else _KernelCompiler}


class _KernelCompiler(numba.core.compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        library = self.state.targetctx.codegen().create_library(function.__qualname__)
        library.enable_object_caching()
        self.state.library = library
        library._optimize_functions = partial(_simplify, library.codegen)
        with self.adapted(library):
            return super().compile_extra(function)

    def define_pipelines(self) -> Any:
        # Numba compiles a helper anew for each set of flags that its callers have.
        flags = numba.core.targetconfig.ConfigStack().top()
        flags.forceinline = flags.no_cpython_wrapper = True
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [each for each in pipeline.passes if each[0].__name__ not in _IDLE_PASSES]
        pipeline.finalize()
        return [pipeline]

    def adapted(self, library: Any) -> AbstractContextManager[None]:
        library.add_ir_module = partial(_with_plain_wrapper, library.add_ir_module)
        return _without_colours()


class _HelperCompiler(_KernelCompiler):
    def adapted(self, library: Any) -> AbstractContextManager[None]:
        library._optimize_final_module = partial(_keep_for_linking, library)
        return nullcontext()


@contextmanager
def _without_colours() -> Iterator[None]:
    """Numba catches thousands of errors to infer types, and would set up the terminal for each."""
    scheme = vars(numba.core.errors.termcolor())
    scheme["_markup"] = lambda text, *_: text
    try:
        yield
    finally:
        scheme.pop("_markup", None)


def _with_plain_wrapper(add: Any, module: Any) -> None:
    """Add a kernel's module, but leave the code that unpacks Python's arguments unoptimised."""
    for function in module.functions:
        if function.blocks and function.name.startswith("_ZN7cpython"):
            function.attributes.add("noinline")
            function.attributes.add("optnone")
    add(module)


def _simplify(codegen: Any, module: Any) -> None:
    """Simplify the functions that a module defines. Numba also visits those that it declares."""
    module.data_layout = codegen._data_layout
    for function in module.functions:
        if not function.is_declaration:
            passes, builder = codegen._function_pass_manager()
            passes.run(function, builder)


def _keep_for_linking(library: Any) -> None:
    """Set a library's functions aside for its callers, and leave LLVM nothing to emit."""
    module = library._final_module
    defined = [function for function in module.functions if not function.is_declaration]
    for function in defined:
        function.linkage = "linkonce_odr"
    library._shared_module = module.clone()
    for function in defined:
        function.linkage = "available_externally"
