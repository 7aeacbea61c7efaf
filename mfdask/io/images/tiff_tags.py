"""What a TIFF's tags say of its colours and its pixel size."""

import math
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from mfdask.errors import InputError
from mfdask.io.images.picture import Picture

_LEAST_SAMPLES = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.SEPARATED: 4}
_METRIC = {RESUNIT.CENTIMETER: 1e4, RESUNIT.MILLIMETER: 1e3, RESUNIT.MICROMETER: 1.0}


def is_jpeg(page: Any) -> bool:
    return "JPEG" in getattr(page.compression, "name", "")


def describe_colours(picture: Picture, page: Any, scientific: bool) -> None:
    """Fill in `picture`. In a `scientific` file, a colour map only tints measured values."""
    dtype, count = picture.samples.dtype, picture.samples.shape[-1]
    picture.orientation = int(page.tags.valueof("Orientation", 1))
    if dtype.kind == "b":
        picture.samples = picture.samples.astype(np.uint8)
        if page.photometric != PHOTOMETRIC.PALETTE:
            picture.samples = picture.samples * np.uint8(255)
    elif dtype.kind == "f":
        picture.white = 1.0
    elif isinstance(page.bitspersample, int):
        # For signed samples, -1 - value is what mirrors the range.
        picture.white = 2**page.bitspersample - 1 if dtype.kind == "u" else -1
    if count != page.samplesperpixel:
        return
    kind = page.photometric
    if count < _LEAST_SAMPLES.get(kind, 1):
        raise InputError(f"has {count} samples a pixel, too few for {kind.name} colours")
    for index, extra in enumerate(page.extrasamples, count - len(page.extrasamples)):
        if index > 0 and extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA):
            picture.alpha, picture.premultiplied = index, extra == EXTRASAMPLE.ASSOCALPHA
            break
    if kind == PHOTOMETRIC.MINISWHITE and "PhotometricInterpretation" in page.tags:
        if not scientific:
            picture.model = "inverted"
            picture.notes.append("The file stores white as 0; its values are inverted.")
    elif kind == PHOTOMETRIC.PALETTE:
        if not scientific:
            picture.model, picture.palette = "palette", _palette(page)
    elif kind == PHOTOMETRIC.RGB:
        picture.model = "rgb"
    elif kind == PHOTOMETRIC.SEPARATED:
        picture.model = "cmyk"
    elif kind == PHOTOMETRIC.YCBCR:
        # The JPEG decoder converts by itself, if it is given all three samples together.
        converted = is_jpeg(page) and page.planarconfig == 1
        picture.model = "rgb" if converted else "ycbcr"
        picture.to_rgb = _ycbcr_to_rgb(page, picture.white)
    elif kind not in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MASK):
        name = getattr(kind, "name", kind)
        raise InputError(f"its colour model ({name}) cannot be read; save it as RGB or grey")


def _palette(page: Any) -> NDArray[Any]:
    if page.colormap is None or page.colormap.shape[-1] < 2**page.bitspersample:
        raise InputError("is a palette image whose palette is absent or too short")
    colours = page.colormap.T
    # The tag has 16 bits, into which writers put 8-bit colours in one of three ways.
    for factor in (1, 257, 256):
        if not (colours % factor).any() and colours.max() // factor < 256:
            return (colours // factor).astype(np.uint8)
    return np.array(colours)


def _fractions(page: Any, name: str, default: list[float]) -> NDArray[Any]:
    pairs = page.tags.valueof(name)
    return np.array(default) if pairs is None else np.divide(pairs[::2], pairs[1::2])


def _ycbcr_to_rgb(page: Any, white: float) -> NDArray[Any]:
    red, green, blue = _fractions(page, "YCbCrCoefficients", [0.299, 0.587, 0.114])
    middle = (white + 1) / 2
    reference = _fractions(page, "ReferenceBlackWhite", [0, white, middle, white, middle, white])
    zero, full = reference[::2], reference[1::2]
    from_cb, from_cr = 2 - 2 * blue, 2 - 2 * red
    matrix = np.array(
        [[1, 0, from_cr], [1, -blue * from_cb / green, -red * from_cr / green], [1, from_cb, 0]]
    )
    matrix *= np.array([white, middle - 1, middle - 1]) / (full - zero)
    return np.column_stack([matrix, -matrix @ zero])


def steps(tiff: Any, series: Any) -> dict[str, tuple[float, str]]:
    """The pixel size by dimension. Dots per inch are a printer's setting, and do not count."""
    page, found = series.keyframe, {}
    with np.errstate(all="ignore"):
        x, y = (1 / _fractions(page, f"{axis}Resolution", [0.0])[0] for axis in "XY")
    if series.kind == "ome":
        images = ElementTree.fromstring(tiff.ome_metadata).findall("{*}Image/{*}Pixels")
        number = tiff.series.index(series)
        stated = images[number].attrib if len(images) == len(tiff.series) else {}
        for axis in "XYZ":
            size = float(stated.get(f"PhysicalSize{axis}", 0))
            found[axis.lower()] = size, stated.get(f"PhysicalSize{axis}Unit", "um")
    elif (stated := tiff.imagej_metadata or {}).get("unit", "pixel") not in ("pixel", "pixels"):
        sizes = {"x": x, "y": y, "z": stated.get("spacing", 1)}
        found = {
            dim: (float(size), stated.get(f"{dim}unit", stated["unit"]))
            for dim, size in sizes.items()
        }
    elif factor := _METRIC.get(page.resolutionunit):
        found = {"x": (x * factor, "um"), "y": (y * factor, "um")}
        # Plain TIFF has no tag for the third step, so mfdask puts it into the description.
        found["z"] = float((tiff.shaped_metadata or [{}])[0].get("PhysicalSizeZ", 0)), "um"
    return {dim: step for dim, step in found.items() if 0 < step[0] < math.inf}
