"""A chunk from labels to grains, once the whole map has decided which grain each label joins."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.grain_finding.cleaning import Cleaned
from mfdask.grain_finding.merging import Grains
from mfdask.results import CHANGED, EMPTY, KEPT


class GrainLookup(NamedTuple):
    """For each label of a chunk, its grain."""

    labels: NDArray[np.int32]
    grain: NDArray[np.int32]
    absorbed: NDArray[np.bool_]
    first: NDArray[np.int64]
    orientation: NDArray[np.float32]
    phase: NDArray[np.int16]


def grain_lookup(labels: NDArray[np.int32], grains: Grains) -> GrainLookup:
    own = grains.of_labels[labels]
    described = grains.first[own], grains.orientation[own], grains.phase[own]
    return GrainLookup(labels, own, grains.absorbed[labels], *described)


def settle(cleaned: Cleaned, lookup: GrainLookup) -> None:
    """Give specks the orientation of their grain, or empty them. Labels are rows of `lookup`."""
    rows, orientation, status = cleaned
    specks = np.nonzero(np.append(lookup.absorbed, False).take(rows))
    orientation[specks] = lookup.orientation[rows[specks]]
    after = np.where(status[specks] == KEPT, CHANGED, status[specks])
    status[specks] = np.where(lookup.grain[rows[specks]] < 0, EMPTY, after)
