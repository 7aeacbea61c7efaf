"""Writing one part of a result in another format than Zarr."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import xarray as xr

from mfdask.errors import InputError, unknown_choice
from mfdask.grid.geometry import Grid
from mfdask.io import export as formats
from mfdask.io import netcdf_files, outputs
from mfdask.io.arrays.channels import DIVIDED_BY
from mfdask.io.arrays.region import as_json, cut, cut_variable, parse_region
from mfdask.io.nodata import without_nodata
from mfdask.io.results import CHANNEL_FILES, kind_of, region_count, stack_dims
from mfdask.options import Options
from mfdask.results import Map, ResultKind
from mfdask.storage import Location
from mfdask.storage.sharing import on_driver_unless_shared

Writer = Callable[[xr.Dataset, Path], Any]
# This key of a result's encoding says that its maps have been cut, and its tables have not.
_IS_PART = "mfdask_is_part"
_ONLY_MAPS = "--region cuts a result's maps, but not its tables; run the job itself with --region"


class Exports:
    """What can be written and said of a result. A product's subclass adds what is its own.

    Without more, a result has its labels and each of its maps as parts.
    """

    options_type: type[Options] = Options  # whose values `info` lists
    # The parts that the job itself can write, and the files that get each by default.
    endings: Mapping[str, tuple[str, ...]] = {"labels": outputs.ENDINGS["labels"]}

    def __init__(self, kind: ResultKind) -> None:
        self.kind = kind

    def usual_part(self, path: Path) -> str:
        """Return the part that a file gets unless the user asks for another."""
        return outputs.part_for(path, {**outputs.ENDINGS, **self.endings})

    def maps_for(self, path: Path) -> list[str]:
        """Return the maps that the file's usual part is made from."""
        if self.usual_part(path) == "labels":
            return [self.kind.ids]
        return [each.name for each in self.kind.maps]

    def check_grid(self, path: Path, grid: Grid, dims: Sequence[str], each: Sequence[str]) -> None:
        """Refuse a grid that the file's usual part cannot be written for."""
        if self.usual_part(path) in ("labels", "field"):
            outputs.check_grid(path, grid, dims, each)

    def sources(self, result: xr.Dataset, path: Path) -> list[str | None]:
        """Return the files and stores that are read in order to write `path`."""
        return [result.encoding.get("source")]

    def tables(self) -> dict[str, Writer]:
        """Return the writers of the parts that only a .csv file can hold."""
        return {}

    def writers(self, path: Path) -> dict[str, Writer]:
        """Return the writers of the other parts, besides the labels and the maps."""
        return {"field": lambda result, path: outputs.write_field(self.field(result), path)}

    def labels(self, result: xr.Dataset, path: Path) -> tuple[xr.DataArray, dict[str, Any]]:
        """Return the labels for a file, and the `colours`, `names` and `numbers` of its legend."""
        from mfdask.io.export.legend import NumberedLabels
        from mfdask.plot.palette import distinct_colours

        dim = self.kind.numbered_dim
        names = NumberedLabels(region_count(result), dim or "label", distinct_colours)
        return result[self.kind.ids], {"colours": None, "names": names}

    def field(self, result: xr.Dataset) -> xr.DataArray:
        """Return the result as a field of the same kind as its input."""
        raise InputError(f"a result of {self.kind.command} has no field; use the labels instead")

    def summary(self, result: xr.Dataset) -> dict[str, Any]:
        """Return the facts that `info` and a finished job print."""
        return {
            key: result.attrs[key] for key in ("input", "manifold", "shape", "masked", "missing")
        }

    def rows(self, result: xr.Dataset) -> dict[str, Any]:
        """Return a result's rows in the table of a study, as {title: values}."""
        facts = self.summary(result)
        return {key: [each] for key, each in facts.items() if isinstance(each, int | float)}


def exports_for(kind: ResultKind) -> Exports:
    exports: Exports = resolve_name(kind.exports)(kind)
    return exports


def exports_of(result: xr.Dataset) -> Exports:
    """Return the exports of a result, and refuse any other Dataset."""
    return exports_for(kind_of(result))


def export(result: xr.Dataset, path: Path, what: str | None = None, *, ome: Any = None) -> None:
    """Write one part of a result. The extension chooses the format, and by default the part."""
    if netcdf_files.is_netcdf(path) and (what or "").lower() != "field":
        if what:
            raise InputError(f"netCDF gets a whole result or its field; leave out --what {what}")
        if _IS_PART in result.encoding:
            raise InputError(_ONLY_MAPS)
        netcdf_files.write(result.assign_attrs(contents=sorted(map(str, result.variables))), path)
        return
    exports = exports_of(result)
    usual, tables = exports.usual_part(path), exports.tables()
    parts: dict[str, Writer] = {"labels": partial(_write_labels, exports, ome=ome)}
    parts |= exports.writers(path) | tables
    for record in exports.kind.maps:
        if record.name in result and not record.point_sizes:
            parts.setdefault(record.name, partial(_write_map, record))
    what = (what or usual).lower().replace("neighbours", "neighbors")
    if what not in parts and what in outputs.ENDINGS:
        raise InputError(f"a result of {exports.kind.command} has no {what}; write the labels")
    if what not in parts:
        raise unknown_choice("part of this result", what, parts)
    if _IS_PART in result.encoding and what in (*tables, "boundaries"):
        raise InputError(_ONLY_MAPS)
    if what in tables and usual != "table":
        raise InputError("a table is written as .csv; give an output with that extension")
    if (what == "boundaries") != (usual == "boundaries"):
        raise InputError("the boundaries, and only they, are written as .geojson")
    with workers_for_export(path, *exports.sources(result, path)):
        parts[what](result, path)


def part_of_result(result: xr.Dataset, given: Any) -> xr.Dataset:
    """Return a result with its maps cut to the option `region`, for `export`."""
    if given is None:
        return result
    if not (ids := kind_of(result).ids):
        raise InputError("this result has no map to cut; leave out --region")
    grid = result[ids].drop_attrs(deep=False).assign_attrs(result.attrs["input_attrs"])
    region = parse_region(given, grid.sizes)
    grid = cut(grid, region, [str(dim) for dim in grid.dims if dim not in stack_dims(result)])
    variables = {name: cut_variable(each, region) for name, each in result.variables.items()}
    part = xr.Dataset(variables).set_coords(result.coords).assign_coords(grid.coords)
    # The attribute counts in the indices of the input, of which the result may be a region too.
    in_input = dict(result.attrs.get("region") or {})
    for dim, ends in as_json(region).items():
        in_input[dim] = [end + in_input.get(dim, [0])[0] for end in ends]
    part.encoding = result.encoding | {_IS_PART: True}
    return part.assign_attrs(result.attrs, input_attrs=grid.attrs, region=in_input)


def workers_for_export(path: Path, *sources: str | None) -> AbstractContextManager[None]:
    """Let the workers write `path` from these files or stores, if they can see them all."""
    locations = [Location.of(source) for source in sources if source]
    files = [location.path for location in locations if location.is_local]
    return on_driver_unless_shared([path.parent, *files])


def input_attrs(result: xr.Dataset) -> dict[str, Any]:
    """Return the input's attributes for other values on its grid, and the dimensions of `each`."""
    attrs = without_nodata(result.attrs["input_attrs"])
    attrs.pop(DIVIDED_BY, None)
    attrs.pop(CHANNEL_FILES, None)
    return attrs | ({"each": each} if (each := stack_dims(result)) else {})


def _write_map(record: Map, result: xr.Dataset, path: Path) -> None:
    """Write the values of a map as they are, at the input's position in space."""
    values = result[record.name].astype(np.uint8 if record.dtype == "bool" else record.dtype)
    attrs = input_attrs(result) | {"point_dims": [], "manifold": "euclidean"}
    if "nodata" in result[record.name].attrs:
        attrs["nodata"] = record.fill
    outputs.write_field(values.drop_attrs(deep=False).assign_attrs(attrs), path)


def _write_labels(exports: Exports, result: xr.Dataset, path: Path, ome: Any) -> None:
    labels, legend = exports.labels(result, path)
    attrs = input_attrs(result)
    formats.write_labels(labels, path, source_attrs=attrs, ome=ome, **legend)


def field_of(result: xr.Dataset) -> xr.DataArray:
    """Return a result as a field of the same kind as its input."""
    return exports_of(result).field(result)
