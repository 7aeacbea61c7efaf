"""Colourings, which turn the values of pixels into colours. Priors get the same as the input."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.plot import charts
from mfdask.plot.layout import Panel
from mfdask.plot.palette import as_bytes, distinct_colours

BLACK = (0, 0, 0)
WHITE = (255, 255, 255)


class Colouring(ABC):
    """A function from n points to their colours, as (n, 3) values from 0 to 255."""

    name = ""  # for the title of a map, unless the colours explain themselves
    missing_colour = BLACK
    masked_colour = WHITE

    def is_known(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        """Return which points are not missing."""
        return np.isfinite(points).reshape(len(points), -1).all(axis=1)

    @abstractmethod
    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        """Return the colours of one or more points, none of which is missing."""

    def keys(self) -> list[Panel]:
        """Return the panels that explain the colours."""
        return []

    def __call__(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        result = np.full((len(points), 3), self.missing_colour, np.uint8)
        if (known := self.is_known(points)).any():
            result[known] = self.colours(points[known])
        return result


class Grey(Colouring):
    """Shades of grey for one channel, from black at `low` to white at `high`.

    The stored values were divided by `divisor`, and the key shows them as they are stored.
    """

    missing_colour = (150, 30, 60)

    def __init__(self, low: float, high: float, divisor: int) -> None:
        self.low, self.high = low, high
        self.divisor = divisor

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        return as_bytes((points.reshape(-1, 1) - self.low) / (self.high - self.low)).repeat(3, 1)

    def keys(self) -> list[Panel]:
        return [charts.grey_bar(self.low * self.divisor, self.high * self.divisor)]


class Rgb(Colouring):
    """Three channels as red, green and blue, each from dark at `low` to full at `high`."""

    def __init__(self, low: float = 0, high: float = 1) -> None:
        self.low, self.high = low, high

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        return as_bytes((points - self.low) / (self.high - self.low))


class Powers(Colouring):
    """The diagonal of Hermitian matrices on a logarithmic scale, as radar images are drawn.

    The second entry is red, the third green and the first blue. For coherency matrices these are
    the usual Pauli colours.
    """

    name = "powers on the diagonal"

    def __init__(self, sample: NDArray[Any]) -> None:
        sample = sample[self.is_known(sample)]
        levels = self._levels(sample) if len(sample) else np.zeros((1, 3))
        self.low, self.high = np.quantile(levels, [0.01, 0.99], axis=0)

    def is_known(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        is_finite = np.isfinite(points).all(axis=(1, 2))
        return is_finite & (np.diagonal(points, axis1=1, axis2=2).real > 0).all(axis=1)

    def _levels(self, points: NDArray[Any]) -> NDArray[Any]:
        entries = np.array([1, 2, 0]) % points.shape[1]
        return np.log(points[:, entries, entries].real)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        return as_bytes((self._levels(points) - self.low) / np.maximum(self.high - self.low, 1e-9))


class PrincipalComponents(Colouring):
    """The first three principal components of any vectors, as red, green and blue."""

    name = "principal components"

    def __init__(self, sample: NDArray[Any]) -> None:
        rows = sample.reshape(len(sample), -1).astype(np.float64)
        self.mean = rows.mean(axis=0)
        axes = np.linalg.svd(rows - self.mean, full_matrices=False)[2]
        self.axes = axes[np.arange(3) % len(axes)].T
        self.half_range = max(np.quantile(np.abs((rows - self.mean) @ self.axes), 0.99), 1e-300)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        centred = points.reshape(len(points), -1) - self.mean
        return as_bytes(0.5 + 0.5 * centred @ self.axes / self.half_range)


class BestClass(Colouring):
    """A distinct colour for the class that a pixel's own scores favour."""

    name = "best class of each pixel"

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def is_known(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        # An infinite score only rules a class in or out, so the pixel is not missing.
        return ~np.isnan(points).reshape(len(points), -1).any(axis=1)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        scores = points.reshape(len(points), -1)
        if self.kind == "distances":
            return distinct_colours(scores.argmin(axis=1))
        if scores.shape[1] == 1:
            threshold = 0.5 if self.kind == "probabilities" else 0
            return distinct_colours((scores[:, 0] > threshold).astype(int))
        return distinct_colours(scores.argmax(axis=1))
