"""The classes in an image of scribbles."""

from collections import Counter
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.priors import MAX_PRIORS

_MOST_CLASSES = 255


def read_marks(image: da.Array) -> tuple[da.Array, NDArray[np.int16]]:
    """Each pixel's class from 0, or -1, and the user's number for each class.

    The last axis holds a number, which is 0 where nothing is marked, or a colour. Colours
    are numbered from 1 in the order of their hexadecimal codes.
    """
    painted, nothing = image.shape[-1] > 1, (0,) * (image.ndim - 1)
    codes = (image * 65536.0 ** np.arange(image.shape[-1])[::-1]).sum(axis=-1) + painted
    codes = da.where(codes > 0, codes, 0)
    found = codes.map_blocks(_few, chunks=(1,) * codes.ndim, meta=np.empty(nothing, object))
    counts: Counter[float] = Counter()
    for part in found.compute(scheduler="threads").flat:
        counts.update(part)
    if painted and not counts[0]:
        # Where nothing is transparent, the canvas is the commonest colour.
        del counts[counts.most_common(1)[0][0]]
    values = np.array(sorted(value for value in counts if value))
    if not len(values):
        raise InputError("no pixel is marked")
    large = not painted and values[-1] > MAX_PRIORS
    if len(values) > _MOST_CLASSES or (values % 1).any() or large:
        raise InputError(
            f"scribbles are at most {_MOST_CLASSES} colours, or whole numbers up to {MAX_PRIORS} "
            "on a background of 0; draw without anti-aliasing, and do not save as JPEG"
        )
    marks = codes.map_blocks(_classes, values=values, meta=np.empty(nothing, np.int16))
    return marks, (np.arange(len(values)) + 1 if painted else values).astype(np.int16)


def _few(block: NDArray[Any]) -> NDArray[np.object_]:
    values, counts = np.unique(block, return_counts=True)
    pairs = zip(values[: _MOST_CLASSES + 3].tolist(), counts.tolist(), strict=False)
    return np.full((1,) * block.ndim, dict(pairs), object)


def _classes(block: NDArray[Any], values: NDArray[Any]) -> NDArray[np.int16]:
    places = np.minimum(np.searchsorted(values, block), len(values) - 1)
    return np.where(values[places] == block, places, -1).astype(np.int16)
