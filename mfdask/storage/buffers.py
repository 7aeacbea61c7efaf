"""Joining many small byte strings into one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Buffer = bytes | memoryview


def join_buffers(records: Sequence[Buffer]) -> NDArray[np.uint8]:
    """Join byte strings into one array of bytes.

    This is faster than ``b"".join`` for large results, because NumPy allocates huge memory pages.
    """
    result = np.empty(sum(map(len, records)), np.uint8)
    view = result.data
    start = 0
    for record in records:
        view[start : start + len(record)] = record
        start += len(record)
    return result
