"""Region covariance features (Tuzel, Porikli and Meer), on R^5 x SPD(5) for a 2-D image."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.features.limits import warn_if_too_large
from mfdask.manifolds import SPD, Euclidean, Product
from mfdask.weights.gaussian import bell

_SMOOTHING = bell(0.5, 1)
_WINDOW = 7
# Flat areas have a singular covariance. This is below the rounding noise of an 8-bit image.
_RIDGE = 1e-7
# And this keeps a covariance definite when it is rounded to float32.
_RELATIVE_RIDGE = 1e-6
# The covariances of smaller values vanish in the ridge, even in float64.
_FAINTEST = 1e-12


@dataclass(frozen=True)
class Texture:
    """The mean and covariance of (I, I_x, I_y, I_xx, I_yy) in a window; in 3-D with I_z and I_zz.

    I is the mean of the channels, smoothed. x is the last axis.
    """

    ndim: int
    radius = len(_SMOOTHING) // 2 + 1 + _WINDOW // 2

    @property
    def order(self) -> int:
        return 1 + 2 * self.ndim

    @property
    def point_shape(self) -> tuple[int, ...]:
        return (self.order + self.order**2,)

    @property
    def manifold(self) -> Product:
        return Product((Euclidean(), self.order), (SPD(), (self.order, self.order)))

    def __call__(self, values: NDArray[Any]) -> NDArray[Any]:
        from scipy.ndimage import correlate1d

        def average(image: NDArray[Any], profile: NDArray[Any]) -> NDArray[Any]:
            # Unlike a running sum, this gives a pixel the same bits in every chunk.
            for axis in range(self.ndim):
                image = correlate1d(image, profile / profile.sum(), axis, mode="reflect")
            return image

        grid, order, box = values.shape[: self.ndim], self.order, np.ones(_WINDOW)
        grey = average(values.reshape(*grid, -1).mean(axis=-1, dtype=np.float64), _SMOOTHING)
        warn_if_too_large(values, "texture features")
        if 0 < np.abs(grey).max() < _FAINTEST:
            warn(
                f"values below {_FAINTEST:g} are too small for texture features, and look flat; "
                "bring the image into the range 0 to 1"
            )
        channels = [grey] + [
            correlate1d(grey, difference, axis, mode="reflect")
            for difference in ([-0.5, 0, 0.5], [1.0, -2.0, 1.0])
            for axis in reversed(range(self.ndim))
        ]
        means = [average(channel, box) for channel in channels]
        points = np.empty((order + order**2, *grid), values.dtype)
        points[:order] = means
        covariance, count = points[order:].reshape(order, order, *grid), _WINDOW**self.ndim
        for i, j in combinations_with_replacement(range(order), 2):
            product = average(channels[i] * channels[j], box) - means[i] * means[j]
            covariance[i, j] = covariance[j, i] = product * (count / (count - 1))
        ridge = _RIDGE + _RELATIVE_RIDGE * sum(np.abs(covariance[i, i]) for i in range(order))
        for i in range(order):
            covariance[i, i] = np.abs(covariance[i, i]) + ridge
        return np.moveaxis(points, 0, -1)
