"""Writing orientation fields as .ctf, .ang, .dream3d and .vti files."""

import tempfile
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError, unknown_choice
from mfdask.io.export import EBSD_EXTENSIONS
from mfdask.storage import disk

if TYPE_CHECKING:
    import xarray as xr

# The module that writes each format has the same name.
SUFFIXES = (*EBSD_EXTENSIONS, ".vti")


def check_grid(suffix: str, ndim: int, hexagonal: str | None) -> None:
    """Refuse a grid that the format cannot hold."""
    if suffix == ".ctf" and hexagonal:
        raise InputError("a .ctf cannot describe a hexagonal grid; write an .ang file")
    if suffix == ".ang" and ndim == 3:
        raise InputError("an .ang file holds only one slice; write a 3-D map as .ctf")


def write(
    field: "xr.DataArray",
    path: Path | str,
    suffix: str | None = None,
    *,
    grain_table: "xr.Dataset | None" = None,
) -> None:
    """Write an orientation field as a .ctf, an .ang, a .dream3d or a .vti file.

    Parameters
    ----------
    field
        The field, as `mfdask.open` returns it for an EBSD map. Its attributes must give the Laue
        class of each phase. A hexagonal grid cannot be written as .ctf, nor a 3-D map as .ang. A
        coordinate ``grain_id`` on the grid is written with it.
    path
        The file to write. A file that exists is replaced once the new one is complete.
    suffix
        The format, such as ``".ctf"``. By default it is the extension of `path`.
    grain_table
        A result, or its table of grains. Only a .dream3d file holds that table.

    Raises
    ------
    InputError
        If the format is unknown, or cannot hold the field's grid or symmetry.
    """
    path = Path(path)
    suffix = (suffix or path.suffix).lower()
    if suffix not in SUFFIXES:
        raise unknown_choice("EBSD format", suffix, SUFFIXES)
    check_grid(suffix, field.ndim - 1, field.attrs.get("hexagonal"))
    writer = import_module(__name__ + suffix)
    tables = {"grain_table": grain_table} if suffix == ".dream3d" else {}
    with tempfile.TemporaryDirectory(prefix=".mfdask-", dir=path.parent) as folder:
        draft = Path(folder, "map")
        writer.write(field, draft, **tables)
        disk.rename(draft, path)
