"""Orientation fields as .ctf and .ang files."""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import unknown

if TYPE_CHECKING:
    import xarray as xr

SUFFIXES = (".ctf", ".ang")


def write(field: "xr.DataArray", path: Path | str, suffix: str | None = None) -> None:
    """Write `field` in the format of `suffix`, by default the path's own. Replaces the file."""
    from mfdask.io.ebsd.writers import ang, ctf

    path = Path(path)
    suffix = (suffix or path.suffix).lower()
    if suffix not in SUFFIXES:
        raise unknown("EBSD format", suffix, SUFFIXES)
    (ctf if suffix == ".ctf" else ang).write(field, path)
