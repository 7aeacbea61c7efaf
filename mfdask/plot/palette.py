"""The colours of labels and grains."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.label_values import divisors_of, label_values

# These are far apart in hue or lightness. None is black or white, which mark pixels without labels.
_FIRST_COLOURS = [
    (0x2F, 0x6F, 0xB7),  # blue
    (0xF2, 0x8E, 0x2B),  # orange
    (0x3F, 0xA3, 0x4D),  # green
    (0xD6, 0x3A, 0x3A),  # red
    (0x94, 0x67, 0xBD),  # purple
    (0xF2, 0xD4, 0x3D),  # yellow
    (0x2B, 0xC0, 0xCF),  # cyan
    (0xE8, 0x7F, 0xBF),  # pink
    (0x8C, 0x56, 0x4B),  # brown
    (0xA9, 0xD8, 0x6E),  # light green
    (0xA7, 0xC7, 0xEE),  # light blue
    (0x14, 0x66, 0x5C),  # teal
    (0xFF, 0xC9, 0xA0),  # peach
    (0x7D, 0x1F, 0x5C),  # plum
    (0x8A, 0x8A, 0x1E),  # olive
    (0xB5, 0xB5, 0xB5),  # grey
]
# Later colours follow in these steps, which fill the RGB cube evenly however many are taken. They
# are the inverse powers of the positive root of x⁴ = x + 1.
_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4.0)


def as_bytes(colours: NDArray[Any]) -> NDArray[np.uint8]:
    """Return values from 0 to 1 as integers from 0 to 255."""
    return np.rint(255 * np.clip(np.nan_to_num(colours), 0, 1)).astype(np.uint8)


def distinct_colours(numbers: NDArray[Any]) -> NDArray[np.uint8]:
    """Return a colour for each number from 0. It does not depend on how many numbers there are."""
    numbers = np.asarray(numbers)
    colours = as_bytes(0.15 + 0.8 * (numbers[..., None] * _STEPS % 1))
    first = (numbers >= 0) & (numbers < len(_FIRST_COLOURS))
    colours[first] = np.array(_FIRST_COLOURS)[numbers[first]]
    return colours


def _prior_colours(result: xr.Dataset) -> NDArray[np.uint8] | None:
    """Return each label's prior as a colour, or None if the priors are not colours."""
    kind = result.attrs["manifold"]
    if kind not in ("euclidean", "cielab") or result["priors"].shape[1:] != (3,):
        return None
    values = label_values(result)
    scaled = bool(np.all(divisors_of(result.attrs) > 1))
    # Noise can put a mean a little outside the range. Values further out are not colours.
    return as_bytes(values) if scaled or np.abs(values - 0.5).max() < 0.6 else None


def label_colours(result: xr.Dataset) -> NDArray[np.uint8]:
    """Return the colour of each label for an exported image, as rows of RGB."""
    colours = _prior_colours(result)
    return distinct_colours(np.arange(result.sizes["label"])) if colours is None else colours
