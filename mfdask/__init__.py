"""Label images whose pixels lie on a manifold, chunk by chunk.

The names in ``__all__`` are the whole public interface; submodules are private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mfdask import _accessors
from mfdask._version import __version__
from mfdask.errors import InputError

if TYPE_CHECKING:
    from mfdask.api import assemble, fit, grains, label, open, parents
    from mfdask.manifolds import SPD, Euclidean, Manifold, Orientation, Product

__all__ = [
    "SPD",
    "Euclidean",
    "InputError",
    "Manifold",
    "Orientation",
    "Product",
    "__version__",
    "assemble",
    "fit",
    "grains",
    "label",
    "open",
    "parents",
]


# A type checker that saw this function would accept any misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        # Dask, xarray and numba take a second to import, and `mfdask --help` must not wait for it.
        if name not in __all__:
            raise AttributeError(f"module 'mfdask' has no attribute {name!r}")
        module = "mfdask.manifolds" if name[0].isupper() else "mfdask.api"
        return getattr(import_module(module), name)


def __dir__() -> list[str]:
    return list(__all__)


_accessors.install()
