"""``cube:N``: N evenly spaced values from 0 to 1 in each channel."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.priors import MAX_PRIORS


def cube(levels: int, point_shape: tuple[int, ...]) -> NDArray[Any]:
    channels = math.prod(point_shape)
    if channels * math.log(levels) > math.log(MAX_PRIORS + 0.5):
        raise InputError(f"{levels}^{channels} priors are past the limit of {MAX_PRIORS}")
    corners = np.indices((levels,) * channels).reshape(channels, -1).T
    return (corners / (levels - 1)).reshape(-1, *point_shape)
