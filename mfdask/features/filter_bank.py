"""Texture features at three scales, which `auto` uses in place of the region covariances."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features.limits import warn_if_too_large
from mfdask.weights.gaussian import gaussian_profile

# For each scale, the width of the smoothing and the step of the differences, in pixels.
_SCALES = ((0, 1), (1, 2), (2, 4))
# Responses are averaged over a Gaussian of this width, which is cut at this radius.
POOLING, _POOLING_RADIUS = 2.5, 6
# A flat area has no response, so this share of its brightness is added before the logarithm.
_FLOOR = 2e-4
_TINY = 1e-100


@dataclass(frozen=True)
class FilterBank:
    """The transform to local means and to the logarithms of local contrasts.

    A point starts with the local mean of each channel. For each scale there follow the mean sizes
    of the first and the second difference of the grey value along each axis and each diagonal
    between two axes, that of the Laplacian, and the Laplacian's skew, which tells bright spots from
    dark ones.
    """

    shape: tuple[int, ...]  # of the grid
    channels: int
    radius = _POOLING_RADIUS + max(round(2.5 * sigma) + step for sigma, step in _SCALES)

    @property
    def directions(self) -> list[tuple[int, ...]]:
        """One of each two opposite steps to a neighbour along one or two axes."""
        steps = product(*[(-1, 0, 1) if n > 1 else (0,) for n in self.shape])
        zero = (0,) * len(self.shape)
        return [step for step in steps if step > zero and np.count_nonzero(step) <= 2]

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.channels + len(_SCALES) * (2 * len(self.directions) + 2),)

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        warn_if_too_large(values, "texture features")
        grid = values.shape[: len(self.shape)]
        channels = values.reshape(*grid, -1)
        points = np.empty((*self.point_shape, *grid), values.dtype)
        for n in range(self.channels):
            points[n] = _pooled(channels[..., n])
        grey = channels.mean(axis=-1, dtype=np.float64)
        floor = _FLOOR * _pooled(np.abs(grey)) + _TINY
        rows = iter(points[self.channels :])
        for sigma, step in _SCALES:
            smooth = _smoothed(grey, sigma, round(2.5 * sigma))
            padded = np.pad(smooth, step, "symmetric")
            laplacian = np.zeros(grid)
            for direction in self.directions:
                ahead, behind = (_shifted(padded, direction, sign * step) for sign in (1, -1))
                second = ahead + behind - 2 * smooth
                laplacian += second
                for difference in (ahead - behind, second):
                    next(rows)[...] = np.log(_pooled(np.abs(difference)) + floor)
            size = _pooled(np.abs(laplacian)) + floor
            next(rows)[...] = np.log(size)
            energy = _pooled(laplacian * laplacian) + floor * floor
            next(rows)[...] = _pooled(laplacian * np.abs(laplacian)) / energy
        return np.moveaxis(points, 0, -1)


def _shifted(padded: NDArray[Any], direction: tuple[int, ...], step: int) -> NDArray[Any]:
    """Return the view of an image, padded by |step|, that lies `step` pixels along a direction."""
    margin = abs(step)
    return padded[
        tuple(
            slice(margin + step * along, n - margin + step * along)
            for along, n in zip(direction, padded.shape, strict=True)
        )
    ]


def _pooled(image: NDArray[Any]) -> NDArray[Any]:
    return _smoothed(image, POOLING, _POOLING_RADIUS)


def _smoothed(image: NDArray[Any], sigma: float, radius: int) -> NDArray[Any]:
    from scipy.ndimage import correlate1d

    profile = gaussian_profile(sigma, radius)
    for axis in range(image.ndim if radius else 0):
        image = correlate1d(image, profile / profile.sum(), axis, mode="reflect")
    return image
