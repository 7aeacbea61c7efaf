"""Choosing the colouring that suits a field."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features import SCORE_MANIFOLDS, TENSOR_MANIFOLDS, divisor_of
from mfdask.plot.colouring import BestClass, Colouring, Grey, Powers, PrincipalComponents, Rgb


def colouring_for(
    kind: str,
    attrs: Mapping[str, Any],
    sample: NDArray[Any],
    *,
    dtype: np.dtype[Any],
    direction: str,
) -> Colouring:
    """Return the colouring for a field on the manifold `kind`.

    `sample` holds some of its points, scaled as the filter scales them, and `dtype` is the type in
    which they are stored. `direction` is the specimen direction for inverse pole figure colours.
    """
    shape = sample.shape[1:]
    if kind == "orientation":
        from mfdask.plot.orientations import InversePoleFigure

        return InversePoleFigure(attrs, direction)
    if np.iscomplexobj(sample):
        return Powers(sample)
    if kind in TENSOR_MANIFOLDS and shape[0] in (2, 3):
        from mfdask.plot.tensors import Eigenvalues, MainDirection

        return Eigenvalues(sample) if kind == "eigenvalues" else MainDirection(attrs, shape)
    if kind in SCORE_MANIFOLDS:
        return BestClass(kind)
    sample = sample[:: math.ceil(sample.size / 2**20)]
    sample = sample[Rgb().is_known(sample)]
    if not len(sample):
        sample = np.zeros((1, *shape))
    if math.prod(shape) > 1 and shape != (3,):
        return PrincipalComponents(sample)
    low, high = np.quantile(sample.astype(np.float64), [0.002, 0.998])
    if shape == (3,):
        # Noise takes some floats past 0 and 1, so most of the values decide whether to stretch.
        lower, upper = np.quantile(sample, [0.2, 0.8])
        # An image of 12 bits that is stored in 16 stays near black.
        is_dark = dtype != np.uint8 and 0 < high < 0.1
        if -0.5 < lower <= upper < 1.5 and not is_dark:
            return Rgb()
        low, high = _with_contrast(min(low, 0), high)
        return Rgb(low, high)
    if dtype == np.uint8 and 0 < sample.max() < 0.1:
        # This is a mask or an image of labels, which would look black.
        return Grey(0, float(sample.max()), divisor=255)
    if dtype == np.uint8:
        return Grey(0, 1, divisor=255)
    low, high = _with_contrast(low, high)
    return Grey(low, high, divisor=divisor_of(dtype))


def _with_contrast(low: float, high: float) -> tuple[float, float]:
    """Return the range, widened if its ends are equal, so that a constant field is mid-grey."""
    margin = 0 if high - low > 1e-9 * abs(high) else max(abs(high), 1) / 2
    return low - margin, high + margin
