"""Turning the stored samples of an image into a field: colour models, transparency and rotation.

As in the TIFF standard, a *sample* is one of the numbers that are stored for a pixel.
"""

import dataclasses
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.grid.position import HAS_ORIGIN, EvenAxis
from mfdask.grid.spacing import coordinate
from mfdask.io.arrays.axes import IMAGE_DIMS, image_field
from mfdask.io.arrays.blockwise import map_pixels, select, with_chunks
from mfdask.io.arrays.lazy import lazy_array

if TYPE_CHECKING:
    from mfdask.io.geotiff import Raster

ColourModel = Literal["channels", "inverted", "rgb", "cmyk", "ycbcr", "palette"]
_FAINTEST = 16

# For each EXIF orientation, this says whether to reverse the rows, whether to reverse the columns,
# and whether to swap rows and columns after that.
_ORIENTATIONS = {
    2: (False, True, False),
    3: (True, True, False),
    4: (True, False, False),
    5: (False, False, True),
    6: (True, False, True),
    7: (True, True, True),
    8: (False, True, True),
}


@dataclasses.dataclass
class StoredImage:
    """The samples of an image as its file stores them, and what is needed to interpret them."""

    samples: da.Array
    """The values, on the axes (z,) y, x, sample."""
    colour_model: ColourModel
    """The meaning of the samples. "channels" are plain values, and "inverted" has white as 0."""
    format_name: str
    white: float = 255
    """The largest value that a sample can have."""
    alpha_index: int | None = None
    """The index of the sample that holds the opacity."""
    premultiplied: bool = False
    """Whether the colours are stored multiplied by the opacity."""
    palette: NDArray[Any] | None = None
    """A row for each index, with the columns r, g, b and perhaps opacity."""
    ycbcr_to_rgb: NDArray[Any] | None = None
    """An affine map of shape (3, 4)."""
    exif_orientation: int = 1
    axes: dict[str, EvenAxis] = dataclasses.field(default_factory=dict)
    """The coordinates of each dimension along which the size of a pixel is known."""
    channel_names: list[str] | None = None
    is_array: bool = False
    """Whether a library for arrays may have saved the file, and guessed what the samples are."""
    is_boolean: bool = False
    """Whether it was an array of booleans. tifffile stores True as black."""
    inside: da.Array | None = None
    """A mask on the axes y, x that the file stores beside the samples."""
    nodata: float | None = None
    """The value of the samples that have no data. With a palette, it is an index."""
    map_coords: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The coordinates that put the image on the Earth."""
    notes: list[str] = dataclasses.field(default_factory=list)

    def follow(self, raster: "Raster") -> None:
        """Take over what GDAL says about the file."""
        self.nodata, self.map_coords = raster.nodata, raster.coords
        self.channel_names = raster.band_names or self.channel_names
        self.notes += raster.notes
        if raster.has_mask and self.samples.ndim == 3:
            shape, chunks = self.samples.shape[:2], self.samples.chunks[:2]
            self.inside = lazy_array(
                raster.inside, shape, bool, chunks=chunks, location=raster.path
            )
        if raster.coords:
            # The transform refers to the rows and columns as they are stored.
            self.exif_orientation, self.axes = 1, {}
            self.format_name = "GeoTIFF" if raster.driver == "GTiff" else self.format_name
            self.colour_model = "channels" if self.colour_model == "inverted" else self.colour_model

    def to_field(self, *, indices: bool = False) -> xr.DataArray:
        """Return the upright image as a field. With `indices`, a palette is not applied."""
        notes = list(self.notes)
        if indices and self.is_boolean and self.colour_model == "inverted":
            return dataclasses.replace(self, colour_model="channels").to_field()
        if self.colour_model == "inverted":
            notes.append("The file stores white as 0; its values are inverted.")
        axes = self.axes
        samples = self.samples.rechunk({-1: -1})
        if self.exif_orientation in _ORIENTATIONS:
            reverse_rows, reverse_columns, swap = _ORIENTATIONS[self.exif_orientation]
            row_step = -1 if reverse_rows else 1
            column_step = -1 if reverse_columns else 1
            samples = samples[..., ::row_step, ::column_step, :]
            if swap:
                samples = da.swapaxes(samples, -3, -2)
                swapped = {"x": "y", "y": "x"}
                axes = {swapped.get(dim, dim): axis for dim, axis in axes.items()}
            notes.append(
                f"The image is turned upright, as its orientation tag ({self.exif_orientation}) "
                "asks."
            )
        values, inside = self._colours_and_mask(samples, indices)
        if self.inside is not None and values.ndim == 3 and self.exif_orientation == 1:
            own = with_chunks(self.inside, values.chunks[:2])
            inside = own if inside is None else inside & own
        grid_dims = IMAGE_DIMS[1 - values.ndim :]
        coords: dict[str, Any] = {}
        for dim, size in zip(grid_dims, values.shape, strict=False):
            if axis := axes.get(dim):
                coords[dim] = coordinate(dim, size, axis.step, unit=axis.unit, start=axis.start)
        if inside is not None:
            coords["mask"] = grid_dims, inside
            notes.append("Fully transparent pixels are outside the domain.")
        if self.colour_model == "cmyk":
            notes.append("CMYK is converted to RGB without a colour profile.")
        names = self.channel_names and self.channel_names[: values.shape[-1]]
        if values.shape[-1] == 3 and self.colour_model not in ("channels", "inverted"):
            coords["channel"] = ["r", "g", "b"]
        field = image_field(
            values, coords | self.map_coords, format_name=self.format_name, notes=notes, names=names
        )
        if axes:
            field.attrs[HAS_ORIGIN] = any(axis.start for axis in axes.values())
        if self.nodata is not None and self.palette is None:
            value = self.white - self.nodata if self.colour_model == "inverted" else self.nodata
            field.attrs["nodata"] = value if np.isfinite(value) else str(value)
        return field

    def _colours_and_mask(
        self, values: da.Array, indices: bool
    ) -> tuple[da.Array, da.Array | None]:
        """Return the colours, and a mask that is False where a pixel is fully transparent.

        The mask is None if the image has no transparency.
        """
        inside = None
        dtype = values.dtype
        if self.alpha_index is not None:
            opacity = select(values, ..., self.alpha_index)
            # The faintest pixels of a stroke have lost their colour to rounding.
            is_stroke = indices and dtype == np.uint8 and self.colour_model == "rgb"
            inside = opacity >= _FAINTEST if is_stroke else opacity != 0
            drop_alpha = partial(np.delete, obj=self.alpha_index, axis=-1)
            values = map_pixels(drop_alpha, values, channels=values.shape[-1] - 1, dtype=dtype)
            if self.premultiplied:
                colours = values / select(da.where(inside, opacity, 1), ..., None) * self.white
                values = colours.map_blocks(_as_samples, dtype, self.white, dtype=dtype)
        if self.palette is not None:
            look_up = partial(_look_up, palette=self.palette)
            channels = self.palette.shape[1]
            colours = map_pixels(look_up, values, channels=channels, dtype=self.palette.dtype)
            if channels == 4:
                inside = select(colours, ..., 3) != 0
            if self.nodata is not None:
                has_data = select(values, ..., 0) != self.nodata
                inside = has_data if inside is None else inside & has_data
            if indices and _is_black_and_white(self.palette):
                # Programs store these two colours in either order, but users mean 0 by black.
                values = (select(colours, ..., slice(1)) != 0).astype(np.uint8)
            return (values if indices else select(colours, ..., slice(3))), inside
        if self.colour_model == "inverted":
            values = dtype.type(self.white) - values
        elif self.colour_model == "cmyk":
            convert = partial(_from_cmyk, white=self.white)
            values = map_pixels(convert, values, channels=3, dtype=dtype)
        elif self.colour_model == "ycbcr":
            convert = partial(_from_ycbcr, to_rgb=self.ycbcr_to_rgb, white=self.white)
            values = map_pixels(convert, values, channels=3, dtype=dtype)
        return values, inside


def has_side_files(path: Path) -> bool:
    """Return whether a world file, a mask or GDAL's metadata lies beside an image."""
    kind = path.suffix[1:]
    endings = f"{kind[:1]}{kind[-1:]}w", f"{kind}w", "wld", f"{kind}.aux.xml", f"{kind}.msk"
    names = (f"{path.stem}.{case(ending)}" for ending in endings for case in (str, str.upper))
    return any(path.with_name(name).is_file() for name in names)


def _is_black_and_white(palette: NDArray[Any]) -> bool:
    colours = np.unique(palette[:, :3], axis=0)
    return np.array_equal(colours, [[0] * 3, [np.iinfo(palette.dtype).max] * 3])


def _as_samples(values: NDArray[Any], dtype: np.dtype[Any], white: float) -> NDArray[Any]:
    """Return `values` as `dtype`. For an integer type they are rounded and clipped to the range."""
    return (values if dtype.kind == "f" else np.rint(values).clip(0, white)).astype(dtype)


def _look_up(indices: NDArray[Any], palette: NDArray[Any]) -> NDArray[Any]:
    return palette[indices[..., 0]]


def _from_cmyk(inks: NDArray[Any], white: float) -> NDArray[Any]:
    reflected = 1 - inks / white
    return _as_samples(reflected[..., :3] * reflected[..., 3:4] * white, inks.dtype, white)


def _from_ycbcr(values: NDArray[Any], to_rgb: Any, white: float) -> NDArray[Any]:
    return _as_samples(values[..., :3] @ to_rgb[:, :3].T + to_rgb[:, 3], values.dtype, white)
