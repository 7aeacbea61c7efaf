"""``uniform:SIZE``: equal weights in a box."""

import numpy as np

from mfdask.errors import InputError
from mfdask.specs import arguments, per_axis
from mfdask.weights.separable import Separable, odd_size, separable


def uniform(settings: str, shape: tuple[int, ...]) -> Separable:
    given = arguments(settings, ["size"])
    if not given:
        raise InputError("the size is missing, as in uniform:5")
    sizes = per_axis("size", given["size"], len(shape), odd_size)
    return separable((np.ones(size) for size in sizes), shape)
