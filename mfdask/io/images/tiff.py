"""Reading TIFF files: plain, tiled, multi-page, BigTIFF, ImageJ and OME.

Two words come from tifffile. A *series* is a group of pages that form one image. Its *keyframe* is
the page whose tags hold for all of them.
"""

from pathlib import Path
from typing import Any

import dask.array as da
import tifffile
from tifffile import PHOTOMETRIC

from mfdask.errors import InputError, about, unknown_choice
from mfdask.io import geotiff
from mfdask.io.arrays.axes import channel_axes, to_image_axes
from mfdask.io.arrays.lazy import check_shape_and_dtype, decoding
from mfdask.io.images import tiff_tags, whole
from mfdask.io.images.stored_image import StoredImage, has_side_files
from mfdask.io.images.tiff_log import logged_damage
from mfdask.io.images.tiff_pages import lazy_pages, lazy_raster
from mfdask.io.options import warn_if_variable_named

# These are tifffile's letters for axes of samples, channels and wavelengths.
_CHANNEL_LETTERS = ("S", "C", "E")


def read(path: Path, wanted: str | None) -> StoredImage:
    """Return the image with the number `wanted`, or else the main image of the file."""
    with decoding("the TIFF file"), logged_damage() as damage, tifffile.TiffFile(path) as tiff:
        series, notes = _choose_series(tiff, wanted)
        if damage:
            raise InputError(f"the TIFF file is damaged or cut short: {damage[0]}")
        keyframe = series[0].keyframe
        _check_readable(keyframe)
        subsampled = keyframe.photometric == PHOTOMETRIC.YCBCR and keyframe.is_subsampled
        if subsampled and not tiff_tags.is_jpeg(keyframe):
            # Only libtiff, through Pillow, can decode this. Pillow also turns the image upright.
            image = whole.read(path)
            image.exif_orientation = 1
            return image
        stack_shape, roles = _stack_shape_and_roles(series)
        # GDAL sees only the first image of a file.
        is_for_gdal = geotiff.is_for_gdal(keyframe) or has_side_files(path)
        raster = geotiff.Raster.of(path) if is_for_gdal and keyframe.index == 0 else None
        is_converted = keyframe.photometric in (PHOTOMETRIC.SEPARATED, PHOTOMETRIC.YCBCR)
        if raster and not (stack_shape or is_converted or keyframe.imagedepth > 1):
            samples = lazy_raster(raster, keyframe)
        else:
            pages = lazy_pages(series, stack_shape, unsplit_axes=channel_axes(roles), path=path)
            samples = to_image_axes(pages, roles, notes)
        kind = "OME-TIFF" if tiff.is_ome else "ImageJ TIFF" if tiff.is_imagej else "TIFF"
        image = StoredImage(samples, "channels", f"{kind} image", notes=notes)
        tiff_tags.set_colour_model(image, keyframe, scientific=tiff.is_imagej or tiff.is_ome)
        image.axes = tiff_tags.pixel_axes(tiff, series[0])
        if samples.ndim == 4 and "t" in roles:
            # Time is read as z, so the stated distance between slices does not apply.
            image.axes.pop("z", None)
        image.channel_names = tiff_tags.channel_names(tiff, series[0])
        is_of_tifffile = keyframe.software == "tifffile.py"
        # GDAL states the format of the samples even for bytes.
        image.is_array = is_of_tifffile or "SampleFormat" in keyframe.tags
        image.is_boolean = is_of_tifffile and keyframe.dtype.kind == "b"
        if raster or any(one.keyframe.is_mask for one in tiff.series[1:]):
            image.follow(raster or geotiff.Raster.of(path))
        return image


def stack_of_files(files: list[Path]) -> da.Array | None:
    """Return the samples of TIFF files of one page each, on the axes z, y, x, sample.

    The result is None unless all files are stored alike, so that one page's tags decode them all.
    """
    series: list[Any] = []
    for file in files:
        with about(file.name), decoding("the TIFF file"), logged_damage() as damage:
            try:
                tiff = tifffile.TiffFile(file, is_ome=False)
            except tifffile.TiffFileError:
                return None
            with tiff:
                if len(tiff.pages) != 1 or damage:
                    return None
                series.append(tiff.series[0])
                layout = _layout(series[-1].keyframe)
            if len(series) == 1:
                first_layout = layout
            if layout is None or layout != first_layout:
                return None
    stack_shape, roles = _stack_shape_and_roles(series)
    pages = lazy_pages(series, stack_shape, unsplit_axes=channel_axes(roles), path=files[0].parent)
    return to_image_axes(pages, roles, [])


def _layout(page: Any) -> list[Any] | None:
    """Return what decides how a page is decoded, or None if it needs Pillow or GDAL."""
    if page.photometric == PHOTOMETRIC.YCBCR or geotiff.is_for_gdal(page):
        return None
    palette = None if page.colormap is None else page.colormap.tobytes()
    orientation = page.tags.valueof("Orientation", 1)
    return [page.hash, page.parent.byteorder, orientation, palette]


def _check_readable(keyframe: Any) -> None:
    """Refuse pages whose type of sample or whose compression cannot be read."""
    if keyframe.dtype is None:
        raise InputError(
            f"the image has samples of {keyframe.bitspersample} bits, which cannot be read; "
            "save it with 8, 16 or 32 bits"
        )
    check_shape_and_dtype(keyframe.shaped, keyframe.dtype)
    if keyframe.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"the image uses a compression ({keyframe.compression!r}) that cannot be read; "
            "save it with Deflate or LZW"
        )


def _choose_series(tiff: tifffile.TiffFile, wanted: str | None) -> tuple[list[Any], list[str]]:
    """Return the series that make up the image, and notes on the choice."""
    series = [one for one in tiff.series if not one.keyframe.is_mask] or tiff.series
    if not series:
        raise InputError("the TIFF file is damaged or cut short: it holds no image")
    first = series[0]
    if len(series) == 1:
        warn_if_variable_named(wanted)
        return [first], []
    numbers = [str(number) for number in range(len(series))]
    if wanted is not None:
        if wanted not in numbers:
            raise unknown_choice("image", wanted, numbers)
        note = f"The file has {len(series)} images, and number {wanted} is read."
        return [series[int(wanted)]], [note]
    # A stack that was saved one page at a time has a series for each page.
    alike = all(len(one) == 1 and one.keyframe.hash == first.keyframe.hash for one in series)
    if alike and not tiff.is_ome:
        return list(series), []
    others = [one.keyframe for one in series[1:]]
    if tiff.is_svs or all(
        page.is_reduced or 16 * page.size <= first.keyframe.size for page in others
    ):
        return [first], [f"The first of {len(series)} images is read; the others are previews."]
    raise InputError(
        f"the file holds {len(series)} separate images; choose one with --variable, "
        f"from 0 to {numbers[-1]}"
    )


def _stack_shape_and_roles(series: list[Any]) -> tuple[tuple[int, ...], list[str]]:
    """Return the shape in which the pages are stacked, and the role of every axis.

    The roles, as `to_image_axes` takes them, cover the axes of the stack and then the five axes of
    a page. Axes of length 1 are left out when the axes of the series are matched with a page's.
    """
    first = series[0]
    sizes = [size for size in first.shape if size > 1]
    letters = [letter for size, letter in zip(first.shape, first.axes, strict=True) if size > 1]
    if len(series) > 1:
        sizes.insert(0, len(series))
        letters.insert(0, "Z")
    page_shape = first.keyframe.shaped
    page_sizes = [size for size in page_shape if size > 1]
    stack_ndim = len(sizes) - len(page_sizes)
    if stack_ndim < 0 or sizes[stack_ndim:] != page_sizes:
        raise InputError(f"the pages do not fit the shape that the file states, {first.shape}")
    page_letters = iter(letters[stack_ndim:])
    # "Q" is tifffile's letter for an axis of unknown meaning.
    letters = letters[:stack_ndim] + [
        next(page_letters) if size > 1 else "Q" for size in page_shape
    ]
    roles = ["c" if letter in _CHANNEL_LETTERS else letter.lower() for letter in letters]
    return tuple(sizes[:stack_ndim]), roles
