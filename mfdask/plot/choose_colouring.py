"""Which colouring suits a field."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.features import SCORES, divisor_of
from mfdask.plot.colouring import Colouring, Components, Grey, Rgb, Winner


def colouring_for(
    kind: str, attrs: Mapping[str, Any], sample: NDArray[Any], dtype: np.dtype[Any], direction: str
) -> Colouring:
    """`sample` holds points that were stored as `dtype`, scaled as the filter scales them."""
    shape = sample.shape[1:]
    if kind == "orientation":
        from mfdask.plot.orientations import InversePoleFigure

        return InversePoleFigure(attrs, direction)
    if kind == "spd" and shape in ((2, 2), (3, 3)):
        from mfdask.plot.tensors import Directions

        return Directions(attrs, shape[0])
    if kind in SCORES:
        return Winner(kind)
    sample = sample[:: math.ceil(sample.size / 2**20)]
    sample = sample[Rgb().known(sample)]
    if not len(sample):
        sample = np.zeros((1, *shape))
    if math.prod(shape) > 1 and shape != (3,):
        return Components(sample)
    low, high = np.quantile(sample.astype(np.float64), [0.002, 0.998])
    if shape == (3,):
        # Noise takes floats past 0 and 1, while 12 bits in 16 stay near black.
        middle, top = np.quantile(sample, [0.2, 0.8])
        dark = dtype != np.uint8 and 0 < high < 0.1
        return Rgb() if -0.5 < middle <= top < 1.5 and not dark else Rgb(*_span(min(low, 0), high))
    if dtype == np.uint8 and 0 < sample.max() < 0.1:
        # A mask or an image of labels, which would be black.
        return Grey(0, float(sample.max()), 255)
    return Grey(0, 1, 255) if dtype == np.uint8 else Grey(*_span(low, high), divisor_of(dtype))


def _span(low: float, high: float) -> tuple[float, float]:
    margin = 0 if high - low > 1e-9 * abs(high) else max(abs(high), 1) / 2
    return low - margin, high + margin
