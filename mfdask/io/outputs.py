"""Which part of a result each file format holds, and writing a field in any of them."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError
from mfdask.grid.geometry import Grid
from mfdask.grid.georeference import grid_mapping_of
from mfdask.io import export, netcdf_files
from mfdask.io.results import identifying_attrs

if TYPE_CHECKING:
    import xarray as xr

# A format is listed under the part that it gets unless the user asks for another.
ENDINGS = {
    "table": (".csv",),
    "field": export.EBSD_EXTENSIONS,
    "boundaries": (".geojson",),
    "labels": tuple(export.EXTENSIONS),
}
# With a cleaned EBSD map, these formats hold any number of other maps. The rest hold the grain ids.
_HOLDING_ALL_MAPS = (".vti", ".dream3d")


def holds_all_maps(path: Path) -> bool:
    """Return whether a file holds all maps of a result of `grains`, along with the cleaned map."""
    return path.name.lower().endswith(_HOLDING_ALL_MAPS)


def usual_part(path: Path, kind: str | None = None) -> str:
    """Return the part that a file of this name gets by default, of a result of this kind."""
    if kind == "grains" and holds_all_maps(path):
        return "field"
    name = path.name.lower()
    return next((part for part, endings in ENDINGS.items() if name.endswith(endings)), "labels")


def check_extension(path: Path, parts: Collection[str]) -> None:
    """Refuse a file name whose extension is that of no format for these parts."""
    endings = (*(ending for part in parts for ending in ENDINGS[part]), ".nc")
    if not netcdf_files.is_netcdf(path) and not path.name.lower().endswith(endings):
        raise InputError(
            f"its extension names no format; use .zarr, or one of {', '.join(endings)}"
        )


def check_grid(path: Path, grid: Grid, dims: Sequence[str], each: Sequence[str]) -> None:
    """Refuse a grid that the file's usual part cannot be written for."""
    part = usual_part(path)
    if part == "labels":
        export.check_can_hold(
            path, grid.shape, dims, hexagonal=bool(grid.hexagonal), point_dims=(), each=each
        )
    elif part == "field":
        from mfdask.io.ebsd import writers

        writers.check_grid(path.suffix.lower(), len(grid.shape), grid.hexagonal)
    elif part == "boundaries":
        from mfdask.io.export import geojson

        geojson.check_grid(grid.shape)


def keeps_signed_labels(path: Path) -> bool:
    """Return whether a format holds labels as they are. The others keep 0 for the background."""
    return export.format_of(path) == "npy"


def write_field(
    field: "xr.DataArray", path: Path, *, grain_orientations: "xr.Variable | None" = None
) -> None:
    """Write a field in the format that the extension of `path` names."""
    if netcdf_files.is_netcdf(path):
        dataset = field.to_dataset(name="field")
        if (name := grid_mapping_of(field)) is not None:
            dataset["field"] = field.assign_attrs(grid_mapping=name)
        netcdf_files.write(dataset.assign_attrs(identifying_attrs("field")), path)
        return
    has_orientations = field.attrs.get("manifold") == "orientation"
    part = usual_part(path, "grains" if has_orientations else None)
    if part == "table":
        raise InputError(".csv holds a result's table or priors, and cannot hold a field")
    if part == "boundaries":
        raise InputError(".geojson holds the boundaries in a result of grains, and no field")
    if part == "labels":
        export.write_field(field, path)
    elif has_orientations:
        from mfdask.io.ebsd import writers

        writers.write(field, path, grain_orientations=grain_orientations)
    else:
        raise InputError(f"{path.suffix} holds orientations, and this field has none")
