"""Readers of photographs and microscope images: PNG, JPEG, TIFF, BMP, GIF and WebP."""

from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mfdask.errors import warn
from mfdask.io.options import ALPHA_CHOICES, ReadOptions, warn_if_variable_named
from mfdask.options import one_of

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
    if image.alpha_index is not None and _is_a_band(image, options, indices=indices):
        image.alpha_index = None
        image.colour_model = "channels"
    return image.to_field(indices=indices)


def _is_a_band(image: "StoredImage", options: ReadOptions, *, indices: bool) -> bool:
    """Return whether the sample that a file calls alpha is a measurement.

    Unless they are told otherwise, GDAL and tifffile call the last of four bands alpha. True alpha
    is opaque nearly everywhere that it is not 0.
    """
    if options.opaque or options.alpha:
        return options.opaque or one_of(ALPHA_CHOICES)("alpha", options.alpha) == "channel"
    if indices or image.premultiplied or not (image.is_array or image.map_coords):
        return False
    from mfdask.io.arrays.blockwise import select
    from mfdask.io.arrays.sampling import sample_pixels

    opacities = sample_pixels(select(image.samples, ..., image.alpha_index, None))
    if not len(opacities) or (partly := (opacities != image.white).mean()) < 0.5:
        return False
    is_band = bool(image.map_coords)
    warn(
        f"the last channel is called alpha, but {partly:.0%} of the pixels are only partly opaque; "
        + (
            "it is read as a band, and --alpha mask would leave out the pixels where it is 0"
            if is_band
            else "it is dropped and masks the pixels where it is 0, unless you give --alpha channel"
        )
    )
    return is_band


def _open_image(path: Path, series: str | None) -> "StoredImage":
    path = path.absolute()
    # The content chooses the decoder, because images often have another format's extension.
    with path.open("rb") as file:
        magic = file.read(4)
    if magic in _TIFF_MAGIC:
        from mfdask.io.images import tiff

        return tiff.read(path, series)
    from mfdask.io.arrays.lazy import decoding
    from mfdask.io.images import stored_image, whole

    warn_if_variable_named(series)
    image = whole.read(path)
    if stored_image.has_side_files(path):
        from mfdask.io import geotiff

        with decoding("the world file"):
            raster = geotiff.Raster.of(path, driver=image.format_name.split()[0])
        if raster.coords:
            image.follow(raster)
    return image
