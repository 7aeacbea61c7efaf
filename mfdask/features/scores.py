"""The transforms from a classifier's output to distances, one for each class."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError

# Smaller probabilities are raised to this. Random forests and 8-bit exports give 0 for "unlikely",
# and a true 0 in one pixel would rule out the class in all of its neighbours.
_LEAST_PROBABILITY = 1e-3


@dataclass(frozen=True)
class Probabilities:
    """The transform from probabilities p to the distances -log p.

    A single channel is read as the probability of class 1, and the rest goes to class 0.
    """

    channels: int
    radius = 0

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (max(self.channels, 2),)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        wrong = values[(values < -1e-3) | (values > 1 + 1e-3)]
        if len(wrong):
            raise InputError(
                f"there is a value of {wrong[0]:g}, but probabilities lie between 0 and 1; "
                "for raw scores use --manifold logits"
            )
        if self.channels == 1:
            values = np.concatenate([1 - values, values], axis=-1)
        return -np.log(np.maximum(values, _LEAST_PROBABILITY))


@dataclass(frozen=True)
class Logits(Probabilities):
    """The transform from raw scores to -log softmax, shifted so that each pixel's least is 0.

    A single channel is read as the score of class 1, and class 0 has the score 0.
    """

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.channels == 1:
            values = np.concatenate([np.zeros_like(values), values], axis=-1)
        return values.max(axis=-1, keepdims=True) - values
