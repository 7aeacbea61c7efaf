"""Which part of a result each file format holds, and writing a field in any of them."""

from collections.abc import Mapping, Sequence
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
ENDINGS: dict[str, tuple[str, ...]] = {
    "table": (".csv",),
    "field": export.EBSD_EXTENSIONS,
    "boundaries": (".geojson",),
    "labels": tuple(export.EXTENSIONS),
}


def holds_all_maps(path: Path) -> bool:
    """Return whether a file holds any number of maps along with an EBSD map."""
    return path.name.lower().endswith((".vti", ".dream3d"))


def part_for(path: Path, endings: Mapping[str, tuple[str, ...]]) -> str:
    """Return the part under which `endings` lists a file's extension, or else "labels"."""
    return next((part for part in endings if path.name.lower().endswith(endings[part])), "labels")


def usual_part(path: Path, *, has_orientations: bool = False) -> str:
    """Return the part that a file of this name gets by default."""
    return "field" if has_orientations and holds_all_maps(path) else part_for(path, ENDINGS)


def check_extension(path: Path, by_part: Mapping[str, tuple[str, ...]]) -> None:
    """Refuse a file name whose extension is that of no format for these parts."""
    endings = (*(ending for each in by_part.values() for ending in each), ".nc")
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


def keeps_signed_labels(path: Path) -> bool:
    """Return whether a format holds labels as they are. The others keep 0 for the background."""
    return export.format_of(path) == "npy"


def write_field(
    field: "xr.DataArray", path: Path, *, grain_table: "xr.Dataset | None" = None
) -> None:
    """Write a field in the format that the extension of `path` names."""
    if netcdf_files.is_netcdf(path):
        dataset = field.to_dataset(name="field")
        if (name := grid_mapping_of(field)) is not None:
            dataset["field"] = field.assign_attrs(grid_mapping=name)
        netcdf_files.write(dataset.assign_attrs(identifying_attrs("field")), path)
        return
    has_orientations = field.attrs.get("manifold") == "orientation"
    part = usual_part(path, has_orientations=has_orientations)
    if part == "table":
        raise InputError(".csv holds a result's table or priors, and cannot hold a field")
    if part == "boundaries":
        raise InputError(".geojson holds the boundaries of a result, and no field")
    if part == "labels":
        export.write_field(field, path)
    elif has_orientations:
        from mfdask.io.ebsd import writers

        writers.write(field, path, grain_table=grain_table)
    else:
        raise InputError(f"{path.suffix} holds orientations, and this field has none")
