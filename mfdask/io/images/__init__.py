"""Readers of photographs and microscope images: PNG, JPEG, TIFF, BMP, GIF and WebP."""

from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.io.options import ReadOptions, warn_if_variable_named

if TYPE_CHECKING:
    import xarray as xr

    from mfdask.io.images.stored_image import StoredImage

_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm", ".svs")
_OTHER_SUFFIXES = (".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".webp")
_TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def recognises(path: Path) -> bool:
    return path.suffix.lower() in _TIFF_SUFFIXES + _OTHER_SUFFIXES and not path.is_dir()


def read(path: Path, options: ReadOptions) -> "xr.DataArray":
    image = _open_image(path, options.variable)
    if options.opaque and image.alpha_index is not None:
        image.alpha_index = None
        image.colour_model = "channels"
    return image.to_field()


def read_indices(path: Path) -> "xr.DataArray":
    """Return a mask or scribbles as a field. A palette image gives its indices, not its colours."""
    return _open_image(Path(path), series=None).to_field(indices=True)


def _open_image(path: Path, series: str | None) -> "StoredImage":
    path = path.absolute()
    # The content chooses the decoder, because images often have another format's extension.
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in _TIFF_MAGIC:
        from mfdask.io.images import tiff

        return tiff.read(path, series)
    from mfdask.io.images import whole

    warn_if_variable_named(series)
    return whole.read(path)
