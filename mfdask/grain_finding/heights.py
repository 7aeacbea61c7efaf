"""The steps of the filter and of polishing at one pixel, for `filtering` and `variants`.

A pixel has a few labels of its own. A label's *height* stands for log(W / ε), up to a constant.
"""

import math
from typing import Any

import numpy as np

from mfdask.compiled.jit import helper

# The height of a label whose probability is 1, with ε = 1e-10.
FULL_HEIGHT = -math.log(1e-10)


@helper
def largest(values: Any, count: int) -> Any:
    found = values[0]
    for k in range(1, count):
        found = max(found, values[k])
    return found


@helper
def lower(heights: Any, count: int, level: Any) -> None:
    """Lower a pixel's heights until `level` stands for W = 1, and apply the floor.

    Heights are never raised, so a label that no neighbour favours stays at 0.
    """
    excess = max(level - FULL_HEIGHT, 0.0)
    for k in range(count):
        heights[k] = max(heights[k] - excess, 0.0)


@helper
def softmax(values: Any, count: int, gain: float, peak: Any, support: Any, least: Any) -> None:
    """Turn values v into probabilities in proportion to exp(gain × v − peak).

    Only the labels whose `support` is above `least` get any.
    """
    mass = np.float32(0)
    for k in range(count):
        if support[k] > least:
            values[k] = math.exp(np.float32(gain) * values[k] - np.float32(peak))
            mass += values[k]
    for k in range(count):
        values[k] /= mass
