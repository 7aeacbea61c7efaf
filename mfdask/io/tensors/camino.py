"""Recognising the eight values that Camino stores for a voxel: exit code, ln S0 and a tensor."""

from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.io.arrays.sampling import sample_pixels
from mfdask.io.tensors.order import ORDERS, definite_fraction

# Other negative exit codes mean that the fit failed. Positive ones are only warnings.
_BACKGROUND = -1


def tensor_components(values: da.Array) -> da.Array | None:
    """Return the six components of the tensors, or None if the values are not Camino's.

    The background becomes 0, and a voxel whose fit failed becomes NaN.
    """
    meta = np.empty((0,) * values.ndim, values.dtype)
    voxels = sample_pixels(values.map_blocks(_without_background, meta=meta))
    codes = voxels[:, 0]
    fitted = voxels[(codes >= 0) & voxels[:, 2:].any(axis=1), 2:]
    if not len(fitted) or (codes % 1).any() or (codes == 0).mean() < 0.5:
        return None
    if values.dtype.kind != "f" or definite_fraction(fitted[:, ORDERS["upper"]]) < 0.5:
        return None
    return values.map_blocks(_six_components, chunks=(*values.chunks[:-1], (6,)), meta=meta)


def _without_background(block: NDArray[Any]) -> NDArray[Any]:
    return np.where(block[..., :1] == _BACKGROUND, 0, block)


def _six_components(block: NDArray[Any]) -> NDArray[Any]:
    block = _without_background(block)
    return np.where(block[..., :1] < 0, np.nan, block[..., 2:])
