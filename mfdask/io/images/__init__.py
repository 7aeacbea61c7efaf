"""Readers of photographs and microscope images: PNG, JPEG, TIFF, BMP, GIF and WebP."""

from fnmatch import fnmatchcase
from functools import partial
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
    """Return whether a path is an image, or a folder or a pattern that stands for images."""
    return _has_image_suffix(path) if path.is_file() else bool(_images_in(path))


def _has_image_suffix(path: Path) -> bool:
    return path.suffix.lower() in _TIFF_SUFFIXES + _OTHER_SUFFIXES


def _images_in(path: Path) -> list[Path]:
    """Return the images in a folder, or those that match the pattern at the end of a path."""
    folder, pattern = (path, "*") if path.is_dir() else (path.parent, path.name)
    if not folder.is_dir():
        return []
    files = [file for file in folder.iterdir() if fnmatchcase(file.name, pattern)]
    return [file for file in files if _has_image_suffix(file) and not file.name.startswith(".")]


def read(path: Path, options: ReadOptions, *, indices: bool = False) -> "xr.DataArray":
    """Return an image or a volume of slices. With `indices`, a palette is not applied."""
    open_image = partial(_open_image, series=options.variable)
    to_field = partial(_to_field, options=options, indices=indices)
    if path.is_file():
        return to_field(open_image(path))
    from mfdask.io.images import slices

    reader = slices.SliceReader(open_image, to_field)
    return slices.read(_images_in(path.absolute()), reader, z_step=options.z_step)


def _to_field(image: "StoredImage", *, options: ReadOptions, indices: bool) -> "xr.DataArray":
    from mfdask.io.nodata import IGNORE, parse_nodata

    if parse_nodata(options.nodata) == IGNORE:
        image.nodata = None
    if options.opaque and image.alpha_index is not None:
        image.alpha_index = None
        image.colour_model = "channels"
    return image.to_field(indices=indices)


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
