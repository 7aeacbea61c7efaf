"""Which part of a result each file format holds, and writing a field in any of them."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError
from mfdask.grid.geometry import Grid
from mfdask.io import export

if TYPE_CHECKING:
    import xarray as xr

# A format is listed under the part that it gets unless the user asks for another.
ENDINGS = {"table": (".csv",), "field": export.EBSD_EXTENSIONS, "labels": tuple(export.EXTENSIONS)}


def usual_part(path: Path) -> str:
    """Return the part of a result that a file of this name gets by default."""
    name = path.name.lower()
    return next((part for part, endings in ENDINGS.items() if name.endswith(endings)), "labels")


def check_extension(path: Path, parts: Collection[str]) -> None:
    """Refuse a file name whose extension is that of no format for these parts."""
    endings = tuple(ending for part in parts for ending in ENDINGS[part])
    if not path.name.lower().endswith(endings):
        raise InputError(
            f"its extension names no format; use .zarr, or one of {', '.join(endings)}"
        )


def check_grid(path: Path, grid: Grid, dims: Sequence[str]) -> None:
    """Refuse a grid that the file's usual part cannot be written for."""
    part = usual_part(path)
    if part == "labels":
        export.check_can_hold(path, grid.shape, dims, hexagonal=bool(grid.hexagonal), point_dims=())
    elif part == "field":
        from mfdask.io.ebsd import writers

        writers.check_grid(path.suffix.lower(), len(grid.shape), grid.hexagonal)


def keeps_signed_labels(path: Path) -> bool:
    """Return whether a format holds labels as they are. The others keep 0 for the background."""
    return export.format_of(path) == "npy"


def write_field(field: "xr.DataArray", path: Path) -> None:
    """Write a field in the format that the extension of `path` names."""
    part = usual_part(path)
    if part == "table":
        raise InputError(".csv holds a result's table or priors, and cannot hold a field")
    if part == "labels":
        export.write_field(field, path)
    elif field.attrs.get("manifold") == "orientation":
        from mfdask.io.ebsd import writers

        writers.write(field, path)
    else:
        raise InputError(f"{path.suffix} holds orientations, and this field has none")
