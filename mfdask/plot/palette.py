"""A colour for each label."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features import divisor_of
from mfdask.io.label_values import label_values

# Far apart in hue or lightness, and none is the black of a background or the white of a page.
_FIRST = (
    *(0x2F6FB7, 0xF28E2B, 0x3FA34D, 0xD63A3A, 0x9467BD, 0xF2D43D, 0x2BC0CF, 0xE87FBF),
    *(0x8C564B, 0xA9D86E, 0xA7C7EE, 0x14665C, 0xFFC9A0, 0x7D1F5C, 0x8A8A1E, 0xB5B5B5),
)
# Steps that fill a cube evenly however many are taken: powers of the root of x⁴ = x + 1.
_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)


def as_bytes(colours: NDArray[Any]) -> NDArray[np.uint8]:
    """Values from 0 to 1 as 8 bits."""
    return np.rint(255 * np.clip(np.nan_to_num(colours), 0, 1)).astype(np.uint8)


def distinct(numbers: NDArray[Any]) -> NDArray[np.uint8]:
    """A colour for each number from 0, which does not depend on how many there are."""
    numbers = np.asarray(numbers)
    colours = as_bytes(0.15 + 0.8 * (numbers[..., None] * _STEPS % 1))
    first = (numbers >= 0) & (numbers < len(_FIRST))
    colours[first] = np.array(_FIRST)[numbers[first], None] >> np.array([16, 8, 0]) & 255
    return colours


def own_colours(result: xr.Dataset) -> NDArray[np.uint8] | None:
    """The colours of the labels' priors, if these are colours."""
    kind = result.attrs["manifold"]
    if kind not in ("euclidean", "cielab") or result["priors"].shape[1:] != (3,):
        return None
    values = label_values(result)
    scaled = divisor_of(result.attrs["input_dtype"]) > 1
    # Noise can put a mean a little outside the range. Anything further out is no colour.
    return as_bytes(values) if scaled or np.abs(values - 0.5).max() < 0.6 else None


def label_colours(result: xr.Dataset) -> NDArray[np.uint8]:
    """One row of red, green and blue for each entry of ``label``, or of ``grain``."""
    if result.attrs["mfdask"] == "grains":
        return distinct(np.arange(result.sizes["grain"]))
    own = own_colours(result)
    return distinct(np.arange(result.sizes["label"])) if own is None else own
