"""Writing orientation fields as .ctf and .ang files."""

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import InputError, unknown_choice
from mfdask.io.export import EBSD_EXTENSIONS
from mfdask.storage import disk

if TYPE_CHECKING:
    import xarray as xr


def check_grid(suffix: str, ndim: int, hexagonal: str | None) -> None:
    """Refuse a grid that the format cannot hold."""
    if suffix == ".ctf" and hexagonal:
        raise InputError("a .ctf cannot describe a hexagonal grid; write an .ang file")
    if suffix == ".ang" and ndim == 3:
        raise InputError("an .ang file holds only one slice; write a 3-D map as .ctf")


def write(field: "xr.DataArray", path: Path | str, suffix: str | None = None) -> None:
    """Write an orientation field as a .ctf or an .ang file.

    Parameters
    ----------
    field
        The field, as `mfdask.open` returns it for an EBSD map. Its attributes must give the Laue
        class of each phase. A hexagonal grid can be written only as .ang, and a 3-D map only as
        .ctf.
    path
        The file to write. A file that exists is replaced once the new one is complete.
    suffix
        The format, ``".ctf"`` or ``".ang"``. By default it is the extension of `path`.

    Raises
    ------
    InputError
        If the format is unknown, or cannot hold the field's grid or symmetry.
    """
    from mfdask.io.ebsd.writers import ang, ctf

    path = Path(path)
    suffix = (suffix or path.suffix).lower()
    if suffix not in EBSD_EXTENSIONS:
        raise unknown_choice("EBSD format", suffix, EBSD_EXTENSIONS)
    check_grid(suffix, field.ndim - 1, field.attrs.get("hexagonal"))
    writer = ctf if suffix == ".ctf" else ang
    with tempfile.TemporaryDirectory(prefix=".mfdask-", dir=path.parent) as folder:
        draft = Path(folder, "map")
        writer.write(field, draft)
        disk.rename(draft, path)
