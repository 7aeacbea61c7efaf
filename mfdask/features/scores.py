"""A classifier's output as distances to its classes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError

# Random forests and 8-bit exports say 0 for "unlikely". Taken at its word, one such pixel would
# forbid the class to all its neighbours.
_LEAST = 1e-3


@dataclass(frozen=True)
class Probabilities:
    """-log p. A single channel is the probability of class 1, against class 0."""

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
        return -np.log(np.maximum(values, _LEAST))


@dataclass(frozen=True)
class Logits(Probabilities):
    """-log softmax, up to a constant per pixel."""

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        if self.channels == 1:
            values = np.concatenate([np.zeros_like(values), values], axis=-1)
        return values.max(axis=-1, keepdims=True) - values
