"""Images that must be decoded in one piece: PNG, JPEG, BMP, GIF and WebP."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image, UnidentifiedImageError

from mfdask.errors import InputError
from mfdask.io.arrays.lazy import decoding, lazy_array, plan_chunks
from mfdask.io.arrays.raw import RawArray
from mfdask.io.images.picture import Model, Picture
from mfdask.io.scratch import scratch_folder

MOST_PIXELS = 150_000_000
# A larger image would weigh on every task graph that holds it, so it goes to a scratch file.
_KEPT_IN_MEMORY = 2**22
_BAND_PIXELS = 2**20
_FORMATS = ("PNG", "JPEG", "BMP", "GIF", "WEBP", "TIFF")
_TOO_LARGE = (
    f"has over {MOST_PIXELS // 10**6} megapixels, the limit for a format that must be decoded "
    "whole; save it as a tiled TIFF, as with `vips copy IMAGE tiled.tif[tile,bigtiff]`"
)


def read(path: Path) -> Picture:
    with decoding("the image"), warnings.catch_warnings():
        # Pillow warns of large images, which are checked here, and of flaws in EXIF data.
        warnings.simplefilter("ignore")
        try:
            with Image.open(path, formats=_FORMATS) as image:
                return _decode(image, path)
        except Image.DecompressionBombError:
            raise InputError(_TOO_LARGE) from None
        except UnidentifiedImageError:
            raise InputError(
                "is damaged, or is no PNG, JPEG, TIFF, BMP, GIF or WebP image"
            ) from None


def _decode(image: Image.Image, path: Path) -> Picture:
    if image.width * image.height > MOST_PIXELS:
        raise InputError(_TOO_LARGE)
    # A camera's MPO file is a JPEG with previews or depth maps after it.
    if image.format != "MPO" and getattr(image, "is_animated", False):
        raise InputError("holds several frames; save one, or all as the pages of a plain TIFF")
    palette = None
    if image.format == "PNG" and image.mode != "P":
        bands = _png_bands(path)
    else:
        image.load()
        palette = _palette(image) if image.mode == "P" else None
        bands = _bands(image)
    samples = _hold(bands, image.height, path)
    count = samples.shape[-1]
    model: Model = "rgb" if count > 2 else "channels"
    if image.mode in ("P", "CMYK"):
        model = "palette" if image.mode == "P" else "cmyk"
    return Picture(
        samples,
        model,
        f"{'JPEG' if image.format == 'MPO' else image.format} image",
        alpha=count - 1 if count in (2, 4) and model != "cmyk" else None,
        palette=palette,
        orientation=_orientation(image),
    )


def _orientation(image: Image.Image) -> int:
    try:
        # The PNG class's own method would decode the pixels a second time.
        return int(Image.Image.getexif(image).get(ExifTags.Base.Orientation, 1))
    except Exception:
        # Viewers show an image with unreadable EXIF data as it is stored.
        return 1


def _palette(image: Image.Image) -> NDArray[Any]:
    ramp = image.crop((0, 0, 256, 1))
    ramp.frombytes(bytes(range(256)))
    return np.asarray(ramp.convert("RGBA" if image.has_transparency_data else "RGB"))[0]


def _png_bands(path: Path) -> Iterator[NDArray[Any]]:
    # Pillow would cut 16-bit colours to 8 bits.
    import imagecodecs

    yield imagecodecs.png_decode(path.read_bytes())


def _bands(image: Image.Image) -> Iterator[NDArray[Any]]:
    rows = max(_BAND_PIXELS // image.width, 1)
    mode = {"1": "L", "YCbCr": "RGB", "RGBX": "RGB"}.get(image.mode)
    for top in range(0, image.height, rows):
        band = image.crop((0, top, image.width, min(top + rows, image.height)))
        yield np.asarray(band.convert(mode) if mode else band)


def _hold(bands: Iterator[NDArray[Any]], height: int, path: Path) -> Any:
    """The rows in `bands` as a Dask array on the axes y, x, sample."""
    first = np.atleast_3d(next(bands))
    shape = (height, *first.shape[1:])
    if height * first[0].nbytes <= _KEPT_IN_MEMORY:
        pixels = np.concatenate([first, *map(np.atleast_3d, bands)])
        pixels.flags.writeable = False
        chunks = plan_chunks(shape, first.itemsize, [2])
        return lazy_array(pixels.__getitem__, shape, first.dtype, chunks, path)
    raw = RawArray(scratch_folder() / "pixels", shape, first.dtype)
    with raw.path.open("wb") as file:
        first.tofile(file)
        for band in bands:
            band.tofile(file)
    return raw.lazy([2], path)
