"""Reading and writing EBSD maps.

A file is read in four steps:

1. `detect` chooses the module for the file's format.
2. That module's `read_scan` returns a `Scan`, which holds the header and the files of the points.
3. `unpacking` has the workers write the points to a scratch folder, each its own part of them, and
   `grid` finds the grid that they lie on.
4. `field` builds a lazy orientation field over the scratch folder.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.io.ebsd.detect import read_scan, reader_name, slices_in
from mfdask.io.options import ReadOptions

if TYPE_CHECKING:
    import xarray as xr


def recognises(path: Path) -> bool:
    """Return whether a path is an EBSD file, or a folder that holds such files."""
    return bool(slices_in(path) if path.is_dir() else reader_name(path))


def read(path: Path, options: ReadOptions) -> "xr.DataArray":
    """Return the orientation field in a file, or in a folder of slices."""
    from mfdask.io.ebsd import stack
    from mfdask.io.ebsd.field import build_field

    return build_field((stack.read_scan if path.is_dir() else read_scan)(path, options), options)
