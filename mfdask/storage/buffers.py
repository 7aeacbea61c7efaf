"""Joining many small byte strings into one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Buffer = bytes | memoryview


def joined(records: Sequence[Buffer]) -> NDArray[np.uint8]:
    """`b"".join`, but in NumPy's memory, whose large pages are quicker to come by."""
    result = np.empty(sum(map(len, records)), np.uint8)
    view, at = result.data, 0
    for record in records:
        view[at : at + len(record)] = record
        at += len(record)
    return result
