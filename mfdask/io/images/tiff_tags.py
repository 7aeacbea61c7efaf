"""Reading the colour model and the pixel size from the tags of a TIFF file."""

import math
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from mfdask.errors import InputError
from mfdask.grid.position import EvenAxis
from mfdask.io.images.stored_image import StoredImage

_MIN_SAMPLES = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_MICROMETRES_PER_UNIT = {RESUNIT.CENTIMETER: 1e4, RESUNIT.MILLIMETER: 1e3, RESUNIT.MICROMETER: 1.0}


def is_jpeg(page: Any) -> bool:
    return "JPEG" in getattr(page.compression, "name", "")


def set_colour_model(image: StoredImage, page: Any, *, scientific: bool) -> None:
    """Set the colour model, transparency and orientation of `image` from the tags of `page`.

    In a `scientific` file (ImageJ or OME), a palette or an inverted scale is only a display
    setting for measured values, so it is not applied.
    """
    dtype = image.samples.dtype
    sample_count = image.samples.shape[-1]
    image.exif_orientation = int(page.tags.valueof("Orientation", 1))
    if dtype.kind == "b":
        image.samples = image.samples.astype(np.uint8)
        if page.photometric != PHOTOMETRIC.PALETTE:
            image.samples = image.samples * np.uint8(255)
    elif dtype.kind == "f":
        image.white = 1.0
    elif isinstance(page.bitspersample, int):
        # An image is inverted as white - value. For signed samples, -1 - value mirrors the range.
        image.white = 2**page.bitspersample - 1 if dtype.kind == "u" else -1
    if sample_count != page.samplesperpixel:
        # The channels come from several pages, so the tags of one page do not describe them.
        return
    photometric = page.photometric
    if sample_count < _MIN_SAMPLES.get(photometric, 1):
        raise InputError(
            f"the image has {sample_count} samples per pixel, "
            f"too few for {photometric.name} colours"
        )
    for index, extra in enumerate(page.extrasamples, sample_count - len(page.extrasamples)):
        if index > 0 and extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA):
            image.alpha_index = index
            image.premultiplied = extra == EXTRASAMPLE.ASSOCALPHA
            break
    if photometric == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags:
        if not scientific:
            image.colour_model = "inverted"
    elif photometric == PHOTOMETRIC.PALETTE:
        if not scientific:
            image.colour_model = "palette"
            image.palette = _palette(page)
    elif photometric == PHOTOMETRIC.RGB:
        image.colour_model = "rgb"
    elif photometric == PHOTOMETRIC.SEPARATED:
        image.colour_model = "cmyk"
    elif photometric == PHOTOMETRIC.YCBCR:
        # The JPEG decoder converts to RGB by itself, if it is given all three samples together.
        converted = is_jpeg(page) and page.planarconfig == 1
        image.colour_model = "rgb" if converted else "ycbcr"
        image.ycbcr_to_rgb = _ycbcr_to_rgb(page, image.white)
    elif photometric not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK):
        name = getattr(photometric, "name", photometric)
        raise InputError(f"the colour model {name} cannot be read; save the image as RGB or grey")


def _palette(page: Any) -> NDArray[Any]:
    """Return the palette as rows of r, g, b, with 8 bits if that loses nothing."""
    if page.colormap is None or page.colormap.shape[-1] < 2**page.bitspersample:
        raise InputError("the palette of the image is absent or too short; save the image as RGB")
    colours = page.colormap.T
    # The tag has 16 bits. Writers store 8-bit colours in it as they are, or times 257 or 256.
    for factor in (1, 257, 256):
        if not (colours % factor).any() and colours.max() // factor < 256:
            return (colours // factor).astype(np.uint8)
    return np.array(colours)


def _rational_tag(page: Any, name: str, default: list[float]) -> NDArray[Any]:
    """Return the values of a tag that is stored as pairs of numerator and denominator."""
    pairs = page.tags.valueof(name)
    return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])


def _ycbcr_to_rgb(page: Any, white: float) -> NDArray[Any]:
    """Return the affine map, of shape (3, 4), that takes a page's YCbCr samples to RGB."""
    red, green, blue = _rational_tag(page, "YCbCrCoefficients", [0.299, 0.587, 0.114])
    middle = (white + 1) / 2
    reference = _rational_tag(page, "ReferenceBlackWhite", [0, white, middle, white, middle, white])
    zero, full = reference[::2], reference[1::2]
    from_cb, from_cr = 2 - 2 * blue, 2 - 2 * red
    matrix = np.array(
        [[1, 0, from_cr], [1, -blue * from_cb / green, -red * from_cr / green], [1, from_cb, 0]]
    )
    matrix *= np.array([white, middle - 1, middle - 1]) / (full - zero)
    return np.column_stack([matrix, -matrix @ zero])


def channel_names(tiff: Any, series: Any) -> list[str] | None:
    """Return the names of the channels of an OME-TIFF image."""
    if (pixels := _ome_pixels(tiff, series)) is None:
        return None
    return [channel.get("Name", "") for channel in pixels.findall("{*}Channel")]


def _ome_pixels(tiff: Any, series: Any) -> ElementTree.Element | None:
    if series.kind != "ome":
        return None
    images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")
    return images[tiff.series.index(series)] if len(images) == len(tiff.series) else None


def pixel_axes(tiff: Any, series: Any) -> dict[str, EvenAxis]:
    """Return the axis of each dimension along which the file states the size of a pixel.

    Dots per inch are ignored, because they are a setting for printers.
    """
    page = series.keyframe
    found = {}
    with np.errstate(all="ignore"):
        x, y = (1 / _rational_tag(page, f"{axis}Resolution", [0.0])[0] for axis in "XY")
    if series.kind == "ome":
        stated = getattr(_ome_pixels(tiff, series), "attrib", {})
        for axis in "XYZ":
            size = float(stated.get(f"PhysicalSize{axis}", 0))
            found[axis.lower()] = size, stated.get(f"PhysicalSize{axis}Unit", "um")
    elif (stated := tiff.imagej_metadata or {}).get("unit", "pixel") not in ("pixel", "pixels"):
        sizes = {"x": x, "y": y, "z": stated.get("spacing", 1)}
        found = {
            dim: (float(size), stated.get(f"{dim}unit", stated["unit"]))
            for dim, size in sizes.items()
        }
    elif micrometres := _MICROMETRES_PER_UNIT.get(page.resolutionunit):
        found = {"x": (x * micrometres, "um"), "y": (y * micrometres, "um")}
        # Plain TIFF has no tag for the step along z, so mfdask writes it into the description.
        description = (tiff.shaped_metadata or [{}])[0]
        found["z"] = float(description.get("PhysicalSizeZ", 0)), "um"
    # ImageJ states at which pixel the coordinate is 0.
    zeros = tiff.imagej_metadata or {}
    return {
        dim: EvenAxis(-float(zeros.get(f"{dim}origin", 0)) * size + 0.0, size, unit)
        for dim, (size, unit) in found.items()
        if 0 < size < math.inf
    }
