"""``.mf`` on xarray's objects, whether xarray is imported before mfdask or after it."""

import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray as xr


class FieldAccessor:
    def __init__(self, field: "xr.DataArray") -> None:
        self._field = field

    def label(self, priors: Any = None, **options: Any) -> "xr.Dataset":
        """`mfdask.label` on this field."""
        from mfdask.api import label

        return label(self._field, priors, **options)

    def to_crystal_map(self) -> Any:
        """This 2-D field of orientations as an orix CrystalMap, in memory."""
        from mfdask.io.ebsd.crystal_map import to_crystal_map

        return to_crystal_map(self._field)


class ResultAccessor:
    def __init__(self, result: "xr.Dataset") -> None:
        self._result = result

    def assignment(self) -> "xr.DataArray":
        """The soft assignment W of a result made with ``soft=True``, lazily, along ``prior``."""
        from mfdask.labelling.assignment import assignment

        return assignment(self._result)

    def field(self) -> "xr.DataArray":
        """The input with each pixel replaced by its prior, lazily: denoised and inpainted."""
        from mfdask.jobs.exporting import field_of

        return field_of(self._result)

    def to_crystal_map(self) -> Any:
        """`field` as an orix CrystalMap, in memory. Of grains, it has the property ``grain_id``."""
        from mfdask.io.ebsd.crystal_map import to_crystal_map

        ids = {name: self._result[name] for name in ("grain_id",) if name in self._result}
        return to_crystal_map(self.field().assign_coords(ids))


def _register(xarray: ModuleType) -> None:
    if not hasattr(xarray.DataArray, "mf"):
        xarray.register_dataarray_accessor("mf")(FieldAccessor)
        xarray.register_dataset_accessor("mf")(ResultAccessor)


class _AfterXarray:
    """An import hook. Importing xarray here would cost `mfdask --help` a second."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name == "xarray" else None
        if spec is not None:
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                _register(module)

            loader.exec_module = execute_and_register
        return spec


def install() -> None:
    if "xarray" in sys.modules:
        _register(sys.modules["xarray"])
    else:
        sys.meta_path.insert(0, _AfterXarray())
