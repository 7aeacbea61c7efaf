"""From an image's stored samples to a field: colour models, transparency and rotation."""

import dataclasses
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.grid.spacing import coordinate
from mfdask.io.arrays.axes import image_field

Model = Literal["channels", "inverted", "rgb", "cmyk", "ycbcr", "palette"]

# EXIF orientation: whether to reverse the rows, reverse the columns, and then swap the two.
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
class Picture:
    """`samples` has the axes (z,) y, x, sample.

    `alpha` is the index of the sample that holds opacity, and `white` the largest value of a
    sample. `palette` has the columns r, g, b and perhaps opacity. `to_rgb` is a 3 x 4 affine map
    for YCbCr. `steps` gives the pixel size and its unit by dimension.
    """

    samples: da.Array
    model: Model
    format: str
    white: float = 255
    alpha: int | None = None
    premultiplied: bool = False
    palette: NDArray[Any] | None = None
    to_rgb: NDArray[Any] | None = None
    orientation: int = 1
    steps: dict[str, tuple[float, str]] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def field(self, *, indices: bool = False) -> xr.DataArray:
        notes, steps = list(self.notes), self.steps
        samples = self.samples.rechunk({-1: -1})
        if self.orientation in _ORIENTATIONS:
            rows, columns, swap = _ORIENTATIONS[self.orientation]
            samples = samples[..., :: -1 if rows else 1, :: -1 if columns else 1, :]
            if swap:
                samples = da.swapaxes(samples, -3, -2)
                steps = {{"x": "y", "y": "x"}.get(dim, dim): step for dim, step in steps.items()}
            notes.append(f"Turned upright, as its orientation tag ({self.orientation}) asks.")
        values, inside = self._colours(samples, indices)
        grid = ["z", "y", "x"][1 - values.ndim :]
        coords: dict[str, Any] = {
            dim: coordinate(dim, size, *steps[dim])
            for dim, size in zip(grid, values.shape, strict=False)
            if dim in steps
        }
        if inside is not None:
            coords["mask"] = grid, inside
            notes.append("Fully transparent pixels are outside the domain.")
        if self.model == "cmyk":
            notes.append("CMYK is converted to RGB without a colour profile.")
        if values.shape[-1] == 3 and self.model not in ("channels", "inverted"):
            coords["channel"] = ["r", "g", "b"]
        return image_field(values, coords, self.format, notes)

    def _colours(self, values: da.Array, indices: bool) -> tuple[da.Array, da.Array | None]:
        """The colours, and where they are not fully transparent."""
        inside, dtype = None, values.dtype
        if self.alpha is not None:
            opacity = values[..., self.alpha]
            inside = opacity != 0
            values = _apply(np.delete, values, values.shape[-1] - 1, dtype, self.alpha, -1)
            if self.premultiplied:
                plain = values / da.where(inside, opacity, 1)[..., None] * self.white
                values = plain.map_blocks(_as_samples, dtype, self.white, dtype=dtype)
        if self.palette is not None:
            colours = _apply(
                _look_up, values, self.palette.shape[1], self.palette.dtype, self.palette
            )
            if self.palette.shape[1] == 4:
                inside = colours[..., 3] != 0
            if indices and _is_black_and_white(self.palette):
                # Programs order such a palette at will, and it is black that users mean by 0.
                values = (colours[..., :1] != 0).astype(np.uint8)
            return (values if indices else colours[..., :3]), inside
        if self.model == "inverted":
            values = dtype.type(self.white) - values
        elif self.model == "cmyk":
            values = _apply(_from_cmyk, values, 3, dtype, self.white)
        elif self.model == "ycbcr":
            values = _apply(_from_ycbcr, values, 3, dtype, self.to_rgb, self.white)
        return values, inside


def _is_black_and_white(palette: NDArray[Any]) -> bool:
    colours = np.unique(palette[:, :3], axis=0)
    return np.array_equal(colours, [[0] * 3, [np.iinfo(palette.dtype).max] * 3])


def _apply(function: Any, values: da.Array, channels: int, dtype: Any, *args: Any) -> da.Array:
    chunks = (*values.chunks[:-1], (channels,))
    meta = np.empty((0,) * values.ndim, dtype)
    return values.map_blocks(function, *args, chunks=chunks, meta=meta)


def _as_samples(values: NDArray[Any], dtype: np.dtype[Any], white: float) -> NDArray[Any]:
    return (values if dtype.kind == "f" else np.rint(values).clip(0, white)).astype(dtype)


def _look_up(indices: NDArray[Any], palette: NDArray[Any]) -> NDArray[Any]:
    return palette[indices[..., 0]]


def _from_cmyk(inks: NDArray[Any], white: float) -> NDArray[Any]:
    paper = 1 - inks / white
    return _as_samples(paper[..., :3] * paper[..., 3:4] * white, inks.dtype, white)


def _from_ycbcr(values: NDArray[Any], to_rgb: NDArray[Any], white: float) -> NDArray[Any]:
    return _as_samples(values[..., :3] @ to_rgb[:, :3].T + to_rgb[:, 3], values.dtype, white)
