"""Orientation fields as .ctf and .ang files."""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError, unknown_choice

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".ctf", ".ang")


def check_grid(suffix: str, ndim: int, hexagonal: str | None) -> None:
    """Refuse a grid that the format cannot hold."""
    if suffix == ".ctf" and hexagonal:
        raise InputError("a .ctf cannot describe a hexagonal grid; write an .ang file")
    if suffix == ".ang" and ndim == 3:
        raise InputError("an .ang file holds one slice; write a 3-D map as .ctf")


def write(field: "xr.DataArray", path: Path | str, suffix: str | None = None) -> None:
    """Write `field` in the format of `suffix`, by default the path's own. Replaces the file."""
    from mfdask.io.ebsd.writers import ang, ctf

    path = Path(path)
    suffix = (suffix or path.suffix).lower()
    if suffix not in SUFFIXES:
        raise unknown_choice("EBSD format", suffix, SUFFIXES)
    check_grid(suffix, field.ndim - 1, field.attrs.get("hexagonal"))
    (ctf if suffix == ".ctf" else ang).write(field, path)
