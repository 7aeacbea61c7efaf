"""An edit to a helper must recompile the kernels that use it.

numba notices only an edit to a kernel's own file. Any other file must be in `jit.KERNEL_FOLDERS`,
or the cache would go on serving the old code.
"""

import inspect
from importlib import import_module
from pathlib import Path

from numba.core.dispatcher import Dispatcher

import mfdask
from mfdask.compiled import jit

PACKAGE = Path(mfdask.__file__).parent


def all_kernels():
    """Import every module with compiled code, and return the Python functions of its kernels."""
    kernels = set()
    for path in PACKAGE.rglob("*.py"):
        if "mfdask.compiled" in path.read_text(encoding="utf-8"):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            module = import_module(".".join(parts).removesuffix(".__init__"))
            values = vars(module).values()
            kernels |= {value.py_func for value in values if isinstance(value, Dispatcher)}
    return kernels


def callees(function):
    """Yield the functions that a function names, and all versions of it if it is generic."""
    if hasattr(function, "register"):
        yield from inspect.getclosurevars(function.register).nonlocals["versions"].values()
    names = function.__code__.co_names
    values = [function.__globals__.get(name) for name in names]
    for module in list(filter(inspect.ismodule, values)):
        values += [vars(module).get(name) for name in names]
    # Kernels and intrinsics are objects that wrap a function.
    unwrapped = (inspect.unwrap(value) for value in values if callable(value))
    yield from filter(inspect.isfunction, unwrapped)


def file_of(function):
    return Path(function.__code__.co_filename)


def helper_files(kernel):
    """Return the package's other files from which a kernel takes helpers, directly or not."""
    found = {kernel}
    pending = [kernel]
    while pending:
        for callee in callees(pending.pop()):
            if callee not in found and file_of(callee).is_relative_to(PACKAGE):
                found.add(callee)
                pending.append(callee)
    files = {file_of(function) for function in found} - {file_of(kernel)}
    return {file.relative_to(PACKAGE) for file in files}


def test_every_folder_from_which_a_kernel_takes_a_helper_is_watched():
    used = {(kernel, file) for kernel in all_kernels() for file in helper_files(kernel)}
    unwatched = [
        f"{kernel.__module__}.{kernel.__name__} uses {file}"
        for kernel, file in used
        if file.parent.as_posix() not in jit.KERNEL_FOLDERS
    ]
    assert not unwatched
    # The search must find an intrinsic, a plain helper and a version of a generic helper.
    expected = {"compiled/lanes.py", "crystal/quaternions.py", "filter/polish.py"}
    assert expected <= {file.as_posix() for _, file in used}
