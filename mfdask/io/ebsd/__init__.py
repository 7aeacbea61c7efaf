"""EBSD maps.

A format's module turns a file into a `Scan`: its header, and its points in batches. `field` does
the rest for all of them: it spools the points to disk, finds their grid and reads it lazily.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.io.ebsd.detect import kind_of, slices_in
from mfdask.io.options import ReadOptions

if TYPE_CHECKING:
    import xarray as xr


def recognises(path: Path) -> bool:
    return bool(slices_in(path) if path.is_dir() else kind_of(path))


def read(path: Path, options: ReadOptions) -> "xr.DataArray":
    """The orientation field in a file, or in a folder of slices."""
    from mfdask.io.ebsd.detect import scan_of
    from mfdask.io.ebsd.field import as_field

    return as_field(scan_of(path, options), options)
