"""TIFF files: plain, tiled, multi-page, BigTIFF, ImageJ and OME."""

from pathlib import Path
from typing import Any

import tifffile
from tifffile import PHOTOMETRIC

from mfdask.errors import InputError, unknown_choice
from mfdask.io.arrays.axes import arrange
from mfdask.io.arrays.lazy import check_values, decoding
from mfdask.io.images import tiff_tags, whole
from mfdask.io.images.picture import Picture
from mfdask.io.images.tiff_log import logged_faults
from mfdask.io.images.tiff_pages import lazy_pages
from mfdask.io.options import no_choice

_ROLES = {"S": "c", "C": "c", "E": "c"}


def read(path: Path, wanted: str | None) -> Picture:
    with decoding("the TIFF file"), logged_faults() as faults, tifffile.TiffFile(path) as tiff:
        series, notes = _choose(tiff, wanted)
        if faults:
            raise InputError(f"the TIFF file is damaged or cut short: {faults[0]}")
        key = series[0].keyframe
        if key.dtype is None:
            raise InputError(f"has samples of {key.bitspersample} bits, which cannot be read")
        check_values(key.shaped, key.dtype)
        if key.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(
                f"uses a compression ({key.compression!r}) that cannot be read; "
                "save it with Deflate or LZW"
            )
        subsampled = key.photometric == PHOTOMETRIC.YCBCR and key.is_subsampled
        if subsampled and not tiff_tags.is_jpeg(key):
            # Only libtiff undoes this, and Pillow has then applied the orientation too.
            picture = whole.read(path)
            picture.orientation = 1
            return picture
        leading, roles = _axes(series)
        channels = [axis for axis, role in enumerate(roles) if role == "c"]
        samples = arrange(lazy_pages(series, leading, channels, path), roles, notes)
        kind = "OME-TIFF" if tiff.is_ome else "ImageJ TIFF" if tiff.is_imagej else "TIFF"
        picture = Picture(samples, "channels", f"{kind} image", notes=notes)
        tiff_tags.describe_colours(picture, key, tiff.is_imagej or tiff.is_ome)
        picture.steps = tiff_tags.steps(tiff, series[0])
        if "t" in (role for role, size in zip(roles, leading, strict=False) if size > 1):
            picture.steps.pop("z", None)
        return picture


def _choose(tiff: tifffile.TiffFile, wanted: str | None) -> tuple[list[Any], list[str]]:
    """The series that make up the image."""
    series = tiff.series
    if not series:
        raise InputError("the TIFF file is damaged or cut short: it holds no image")
    first = series[0]
    if len(series) == 1:
        no_choice(wanted)
        return [first], []
    numbers = [str(number) for number in range(len(series))]
    if wanted is not None:
        if wanted not in numbers:
            raise unknown_choice("image", wanted, numbers)
        return [series[int(wanted)]], [f"Read image {wanted} of the file's {len(series)}."]
    # A stack that was saved a page at a time has a series for each.
    alike = all(len(one) == 1 and one.keyframe.hash == first.keyframe.hash for one in series)
    if alike and not tiff.is_ome:
        return list(series), []
    extras = [one.keyframe for one in series[1:]]
    if tiff.is_svs or all(key.is_reduced or 16 * key.size <= first.keyframe.size for key in extras):
        return [first], [f"Read the first of {len(series)} images; the others are previews."]
    raise InputError(
        f"holds {len(series)} separate images; choose one with --variable, from 0 to {numbers[-1]}"
    )


def _axes(series: list[Any]) -> tuple[tuple[int, ...], list[str]]:
    """The shape of the stack of pages, and the role of each of its axes and of a page's five."""
    first = series[0]
    named = [
        (size, letter) for size, letter in zip(first.shape, first.axes, strict=True) if size > 1
    ]
    if len(series) > 1:
        named.insert(0, (len(series), "Z"))
    shaped = first.keyframe.shaped
    split = len(named) - sum(size > 1 for size in shaped)
    if split < 0 or [size for size, _ in named[split:]] != [size for size in shaped if size > 1]:
        raise InputError(f"its pages do not fit the shape that it states, {first.shape}")
    within = (letter for _, letter in named[split:])
    letters = [letter for _, letter in named[:split]]
    letters += [next(within) if size > 1 else "Q" for size in shaped]
    leading = tuple(size for size, _ in named[:split])
    return leading, [_ROLES.get(letter, letter.lower()) for letter in letters]
