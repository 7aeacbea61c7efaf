"""Photographs and microscope images: PNG, JPEG, TIFF and their like."""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.io.options import ReadOptions, no_choice

if TYPE_CHECKING:
    import xarray as xr

    from mfdask.io.images.picture import Picture

_TIFF = (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm", ".svs")
_WHOLE = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".webp")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def recognises(path: Path) -> bool:
    return path.suffix.lower() in _TIFF + _WHOLE and not path.is_dir()


def read(path: Path, options: ReadOptions) -> "xr.DataArray":
    picture = _picture(path, options.variable)
    if options.opaque and picture.alpha is not None:
        picture.alpha, picture.model = None, "channels"
    return picture.field()


def read_indices(path: Path) -> "xr.DataArray":
    """As `read`, for masks and scribbles: a palette image gives its indices, not its colours."""
    return _picture(Path(path), None).field(indices=True)


def _picture(path: Path, series: str | None) -> "Picture":
    path = path.absolute()
    # By content, because images are often saved under another format's extension.
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in _TIFF_MAGIC:
        from mfdask.io.images import tiff

        return tiff.read(path, series)
    from mfdask.io.images import whole

    no_choice(series)
    return whole.read(path)
