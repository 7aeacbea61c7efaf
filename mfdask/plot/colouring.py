"""From pixels' values to colours. Input and priors go through the same colouring."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.plot import charts
from mfdask.plot.palette import as_bytes, distinct
from mfdask.plot.sheet import Panel


class Colouring(ABC):
    what = ""  # for a title
    missing = (0, 0, 0)
    outside = (255, 255, 255)

    def known(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        return np.isfinite(points).reshape(len(points), -1).all(axis=1)

    @abstractmethod
    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        """Of at least one point, all of them known."""

    def keys(self) -> list[Panel]:
        return []

    def __call__(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        result = np.full((len(points), 3), self.missing, np.uint8)
        if (known := self.known(points)).any():
            result[known] = self.colours(points[known])
        return result


class Grey(Colouring):
    missing = (150, 30, 60)

    def __init__(self, low: float, high: float, divisor: int) -> None:
        self.low, self.high, self.divisor = low, high, divisor

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        return as_bytes((points.reshape(-1, 1) - self.low) / (self.high - self.low)).repeat(3, 1)

    def keys(self) -> list[Panel]:
        return [charts.grey_bar(self.low * self.divisor, self.high * self.divisor)]


class Rgb(Colouring):
    def __init__(self, low: float = 0, high: float = 1) -> None:
        self.low, self.high = low, high

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        return as_bytes((points - self.low) / (self.high - self.low))


class Components(Colouring):
    """Any vectors, by their three principal components."""

    what = "principal components"

    def __init__(self, sample: NDArray[Any]) -> None:
        rows = sample.reshape(len(sample), -1).astype(np.float64)
        self.mean = rows.mean(axis=0)
        axes = np.linalg.svd(rows - self.mean, full_matrices=False)[2]
        self.axes = axes[np.arange(3) % len(axes)].T
        self.reach = max(np.quantile(np.abs((rows - self.mean) @ self.axes), 0.99), 1e-300)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        centred = points.reshape(len(points), -1) - self.mean
        return as_bytes(0.5 + 0.5 * centred @ self.axes / self.reach)


class Winner(Colouring):
    """A classifier's scores, by the class that each pixel would take on its own."""

    what = "best class of each pixel"

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def known(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        # An infinite score only rules a class in or out.
        return ~np.isnan(points).reshape(len(points), -1).any(axis=1)

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        scores = points.reshape(len(points), -1)
        if self.kind == "distances":
            return distinct(scores.argmin(axis=1))
        if scores.shape[1] == 1:
            return distinct((scores[:, 0] > 0.5 * (self.kind == "probabilities")).astype(int))
        return distinct(scores.argmax(axis=1))
