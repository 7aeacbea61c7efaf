"""The function that computes each map of a `label` result for one chunk.

Each has the name of its record in `mfdask.results.LABELS`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class LabelledChunk(NamedTuple):
    classes: NDArray[np.int16]  # each pixel's class, from 0, or -1 outside the domain
    numbers: NDArray[np.int16]  # the number that the result gives each class


def labels(chunk: LabelledChunk) -> NDArray[np.int16]:
    return np.append(chunk.numbers, np.int16(-1))[chunk.classes]
