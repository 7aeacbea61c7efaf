"""``cube:N``: priors with N evenly spaced values from 0 to 1 in each channel."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.priors import MAX_PRIORS


def cube(levels: int, point_shape: tuple[int, ...]) -> NDArray[Any]:
    """Return every combination of `levels` values per channel, with shape (priors, *point)."""
    channels = math.prod(point_shape)
    # The count itself can have millions of digits, so its logarithm is compared.
    if channels * math.log(levels) > math.log(MAX_PRIORS + 0.5):
        raise InputError(
            f"{levels} values in each of {channels} channels make {levels}^{channels} priors, "
            f"which is more than the limit of {MAX_PRIORS}; use a smaller N, or a number of priors"
        )
    indices = np.indices((levels,) * channels).reshape(channels, -1).T
    return (indices / (levels - 1)).reshape(-1, *point_shape)
