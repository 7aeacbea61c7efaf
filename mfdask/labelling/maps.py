"""The functions that compute the maps of a `label` result, for one chunk at a time.

Each has the name of its record in `mfdask.labelling.records.LABELS`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class LabelledChunk(NamedTuple):
    """What the functions below know of a chunk."""

    classes: NDArray[np.int16]  # each pixel's class, from 0, or -1 outside the domain
    numbers: NDArray[np.int16]  # the number that the result gives each class
    objects: Callable[[], NDArray[np.int32]]  # finds each pixel's object, if the job has objects


def labels(chunk: LabelledChunk) -> NDArray[np.int16]:
    # The class -1 takes the appended entry.
    return np.append(chunk.numbers, np.int16(-1))[chunk.classes]


def object_id(chunk: LabelledChunk) -> NDArray[np.int32]:
    return chunk.objects()
