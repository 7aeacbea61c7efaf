"""The table that takes one chunk from regions to grains, once all regions have been merged."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.grain_finding.cleaning import CleanedChunk
from mfdask.grain_finding.status import CHANGED, EMPTY, KEPT


class GrainLookup(NamedTuple):
    """The grain of each region of a chunk. Every field has one row for each of these regions."""

    labels: NDArray[np.int32]  # the region's number in the whole map
    grain: NDArray[np.int32]  # −1 if it was too small and had no grain to join
    absorbed: NDArray[np.bool_]  # whether it belonged to a grain that was too small
    # These describe the grain, not the region. They are 0 for the grain −1.
    first: NDArray[np.int64]
    pixels: NDArray[np.int64]
    orientation: NDArray[np.float32]
    phase: NDArray[np.int16]


def overwrite_small_grains(cleaned: CleanedChunk, lookup: GrainLookup) -> None:
    """Give the pixels of grains that were too small the mean orientation of their new grain.

    Pixels with no grain to join become empty. The labels of `cleaned` are rows of `lookup`.
    """
    rows, orientation, status = cleaned
    # The appended entry is the one that the label −1 selects.
    pixels = np.nonzero(np.append(lookup.absorbed, False).take(rows))
    orientation[pixels] = lookup.orientation[rows[pixels]]
    new_status = np.where(status[pixels] == KEPT, CHANGED, status[pixels])
    status[pixels] = np.where(lookup.grain[rows[pixels]] < 0, EMPTY, new_status)
