"""Texture features: the region covariances of Tuzel, Porikli and Meer.

For a 2-D image they lie on R^5 x SPD(5). They are those of the paper's texture experiment, with two
additions: volumes are supported, and a small ridge is added to the diagonal of each covariance.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import warn
from mfdask.features.limits import warn_if_too_large
from mfdask.manifolds import SPD, Euclidean, Product
from mfdask.weights.gaussian import gaussian_profile

_SMOOTHING = gaussian_profile(0.5, 1)
_BOX_SIDE = 7
# Flat areas have a singular covariance, so this is added to the diagonal. It is below the rounding
# noise of an 8-bit image.
_RIDGE = 1e-7
# This share of the trace is added too. It keeps a covariance positive definite when it is rounded
# to float32.
_RELATIVE_RIDGE = 1e-6
# The covariances of values smaller than this are lost beside the ridge, even in float64.
_FAINTEST = 1e-12


@dataclass(frozen=True)
class Texture:
    """The transform to the mean and covariance of (I, I_x, I_y, I_xx, I_yy) around each pixel.

    I is the mean of the channels, smoothed by a Gaussian with σ = 0.5. The derivatives are central
    differences, and x is the last axis. A volume has I_z and I_zz too. The mean and the sample
    covariance are taken over a box that is 7 pixels wide. A point is the mean, followed by the
    flattened covariance.
    """

    ndim: int
    radius = len(_SMOOTHING) // 2 + 1 + _BOX_SIDE // 2

    @property
    def order(self) -> int:
        """The number of rows of the covariance: I, and two derivatives for each axis."""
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

        grid = values.shape[: self.ndim]
        order = self.order
        box = np.ones(_BOX_SIDE)
        grey = average(values.reshape(*grid, -1).mean(axis=-1, dtype=np.float64), _SMOOTHING)
        warn_if_too_large(values, "texture features")
        if 0 < np.abs(grey).max() < _FAINTEST:
            warn(
                f"values below {_FAINTEST:g} are too small for texture features, so the image "
                "looks flat; bring the image into the range 0 to 1"
            )
        channels = [grey] + [
            correlate1d(grey, difference, axis, mode="reflect")
            for difference in ([-0.5, 0, 0.5], [1.0, -2.0, 1.0])
            for axis in reversed(range(self.ndim))
        ]
        means = [average(channel, box) for channel in channels]
        points = np.empty((order + order**2, *grid), values.dtype)
        points[:order] = means
        covariance = points[order:].reshape(order, order, *grid)
        count = _BOX_SIDE**self.ndim
        for i, j in combinations_with_replacement(range(order), 2):
            product = average(channels[i] * channels[j], box) - means[i] * means[j]
            covariance[i, j] = covariance[j, i] = product * (count / (count - 1))
        ridge = _RIDGE + _RELATIVE_RIDGE * sum(np.abs(covariance[i, i]) for i in range(order))
        for i in range(order):
            covariance[i, i] = np.abs(covariance[i, i]) + ridge
        return np.moveaxis(points, 0, -1)
