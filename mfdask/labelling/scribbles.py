"""Reading scribbles: an image in which a user has marked some pixels of each class."""

from collections import Counter
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.io.arrays.blockwise import reduce_pixels
from mfdask.io.arrays.computing import on_boxes
from mfdask.io.scratch import opening_workers
from mfdask.priors import MAX_PRIORS
from mfdask.workers import using_workers

_MAX_CLASSES = 255


def is_mostly_unmarked(values: da.Array) -> bool:
    """Return whether an array holds only whole numbers, of which most are 0."""
    with using_workers(opening_workers()):
        zeros, fractions = np.sum(list(on_boxes(_count_zeros_and_fractions, [values])), axis=0)
    return bool(zeros > values.size / 2 and not fractions)


def _count_zeros_and_fractions(_: object, block: NDArray[Any]) -> tuple[int, int]:
    return int(np.count_nonzero(block == 0)), int(np.count_nonzero(block % 1 > 0))


def read_marks(image: da.Array) -> tuple[da.Array, NDArray[np.int16], NDArray[np.int64]]:
    """Return each pixel's class (from 0, or -1), and each class's number and count of pixels.

    The last axis of the image holds a colour, or a single number that is 0 where nothing is marked.
    Colours are numbered from 1 in the order of their hexadecimal codes.
    """
    is_colour = image.shape[-1] > 1
    empty_shape = (0,) * (image.ndim - 1)
    # Each pixel becomes one code. Colours start at 1, so that 0 is free for transparent pixels.
    place_values = 65536.0 ** np.arange(image.shape[-1])[::-1]
    codes = reduce_pixels(partial(_weighted_sum, place_values), image, dtype=float) + (
        1 if is_colour else 0
    )
    codes = da.where(codes > 0, codes, 0)
    counts: Counter[float] = Counter()
    with using_workers(opening_workers()):
        for in_box in on_boxes(_count_codes, [codes]):
            counts.update(in_box)
    if is_colour and not counts[0]:
        # If nothing is transparent, the commonest colour is the background.
        del counts[counts.most_common(1)[0][0]]
    class_codes = np.array(sorted(code for code in counts if code))
    if not len(class_codes):
        raise InputError("no pixel is marked in these scribbles; mark some pixels of each class")
    too_large = not is_colour and class_codes[-1] > MAX_PRIORS
    if len(class_codes) > _MAX_CLASSES or (class_codes % 1).any() or too_large:
        raise InputError(
            f"scribbles can have at most {_MAX_CLASSES} classes, as colours or as whole numbers "
            f"up to {MAX_PRIORS} on a background of 0; draw without anti-aliasing, and do not "
            "save as JPEG"
        )
    marks = codes.map_blocks(
        _classes_of_codes, class_codes=class_codes, meta=np.empty(empty_shape, np.int16)
    )
    numbers = np.arange(len(class_codes)) + 1 if is_colour else class_codes
    return marks, numbers.astype(np.int16), np.array([counts[code] for code in class_codes])


def _weighted_sum(weights: NDArray[Any], block: NDArray[Any], axis: Any) -> NDArray[Any]:
    return np.asarray((block * weights).sum(axis=axis))


def _count_codes(_: object, block: NDArray[Any]) -> dict[float, int]:
    """Return how often each code occurs in a block."""
    codes, counts = np.unique(block, return_counts=True)
    # A few codes more than the limit are enough to have the image refused.
    pairs = zip(codes[: _MAX_CLASSES + 3].tolist(), counts.tolist(), strict=False)
    return dict(pairs)


def _classes_of_codes(block: NDArray[Any], class_codes: NDArray[Any]) -> NDArray[np.int16]:
    classes = np.minimum(np.searchsorted(class_codes, block), len(class_codes) - 1)
    return np.where(class_codes[classes] == block, classes, -1).astype(np.int16)
