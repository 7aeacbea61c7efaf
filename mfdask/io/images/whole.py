"""Reading the images that must be decoded whole: PNG, JPEG, BMP, GIF and WebP."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import decoding, lazy_array
from mfdask.io.arrays.raw import RawArray
from mfdask.io.images.stored_image import ColourModel, StoredImage
from mfdask.io.scratch import scratch_folder

_MAX_PIXELS = 150_000_000
# A larger image goes to a scratch file, because it would be copied with every task graph.
_MAX_BYTES_IN_MEMORY = 2**22
# Pillow's image is copied out in bands of rows, so that it is never held twice.
_BAND_PIXELS = 2**20
_PILLOW_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "TIFF")
_TOO_LARGE = (
    f"the image has over {_MAX_PIXELS // 10**6} megapixels, the limit for a format that must be "
    "decoded whole; save it as a tiled TIFF, as with `vips copy IMAGE tiled.tif[tile,bigtiff]`"
)


def read(path: Path) -> StoredImage:
    with decoding("the image"), warnings.catch_warnings():
        # Pillow warns of flaws in EXIF data, and of large images, which have their own check here.
        warnings.simplefilter("ignore")
        try:
            with Image.open(path, formats=_PILLOW_FORMATS) as image:
                return _decode(image, path)
        except Image.DecompressionBombError:
            raise InputError(_TOO_LARGE) from None
        except UnidentifiedImageError:
            raise InputError(
                "the file is damaged, or is not a PNG, JPEG, TIFF, BMP, GIF or WebP image"
            ) from None


def _decode(image: Image.Image, path: Path) -> StoredImage:
    if image.width * image.height > _MAX_PIXELS:
        raise InputError(_TOO_LARGE)
    # A camera's MPO file is a JPEG with previews or depth maps after it.
    if image.format != "MPO" and getattr(image, "is_animated", False):
        raise InputError(
            "the image has several frames; save one of them, or save all as the pages of a "
            "plain TIFF"
        )
    palette = None
    if image.format == "PNG" and image.mode != "P":
        bands = _png_as_one_band(path)
    else:
        image.load()
        palette = _palette(image) if image.mode == "P" else None
        bands = _row_bands(image)
    samples = _bands_to_dask(bands, image.height, path)
    sample_count = samples.shape[-1]
    colour_model: ColourModel
    if image.mode == "P":
        colour_model = "palette"
    elif image.mode == "CMYK":
        colour_model = "cmyk"
    else:
        colour_model = "rgb" if sample_count > 2 else "channels"
    has_alpha = sample_count in (2, 4) and colour_model != "cmyk"
    return StoredImage(
        samples,
        colour_model,
        format_name=f"{'JPEG' if image.format == 'MPO' else image.format} image",
        alpha_index=sample_count - 1 if has_alpha else None,
        palette=palette,
        exif_orientation=_exif_orientation(image),
    )


def _exif_orientation(image: Image.Image) -> int:
    try:
        # The method of the base class is called, because that of PNG would decode the pixels again.
        return int(Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1))
    except Exception:
        # Viewers show an image with unreadable EXIF data as it is stored.
        return 1


def _palette(image: Image.Image) -> NDArray[Any]:
    """Return the colour of each of the 256 indices, with its opacity if the image states any."""
    # Converting a row of all indices lets Pillow handle each format's way to store transparency.
    all_indices = image.crop((0, 0, 256, 1))
    all_indices.frombytes(bytes(range(256)))
    return np.asarray(all_indices.convert("RGBA" if image.has_transparency_data else "RGB"))[0]


def _png_as_one_band(path: Path) -> Iterator[NDArray[Any]]:
    # Pillow would cut 16-bit colours to 8 bits.
    import imagecodecs

    yield imagecodecs.png_decode(path.read_bytes())


def _row_bands(image: Image.Image) -> Iterator[NDArray[Any]]:
    """Yield the pixels of an image in bands of rows, from top to bottom."""
    rows = max(_BAND_PIXELS // image.width, 1)
    mode = {"1": "L", "YCbCr": "RGB", "RGBX": "RGB"}.get(image.mode)
    for top in range(0, image.height, rows):
        band = image.crop((0, top, image.width, min(top + rows, image.height)))
        yield np.asarray(band.convert(mode) if mode else band)


def _bands_to_dask(bands: Iterator[NDArray[Any]], height: int, path: Path) -> Any:
    """Return the rows in `bands` as a Dask array on the axes y, x, sample."""
    first = np.atleast_3d(next(bands))
    shape = (height, *first.shape[1:])
    if height * first[0].nbytes <= _MAX_BYTES_IN_MEMORY:
        pixels = np.concatenate([first, *map(np.atleast_3d, bands)])
        pixels.flags.writeable = False
        return lazy_array(pixels.__getitem__, shape, first.dtype, unsplit_axes=[2], location=path)
    raw = RawArray(scratch_folder() / "pixels", shape, first.dtype)
    with raw.path.open("wb") as file:
        # NumPy's `tofile` would not say that the disk is full.
        file.write(first.tobytes())
        file.writelines(band.tobytes() for band in bands)
    return raw.to_dask(unsplit_axes=[2], location=path)
