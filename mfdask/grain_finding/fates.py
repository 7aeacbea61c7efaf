"""A chunk from labels to grains, once the whole map has decided which grain each label joins."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.grain_finding.cleaning import CHANGED, EMPTY, KEPT, MASKED, Cleaned
from mfdask.grain_finding.merging import Grains


class Fates(NamedTuple):
    """For each label of a chunk, its grain."""

    labels: NDArray[np.int32]
    grain: NDArray[np.int32]
    absorbed: NDArray[np.bool_]
    first: NDArray[np.int64]
    orientation: NDArray[np.float32]
    phase: NDArray[np.int16]


def fates_of(labels: NDArray[np.int32], grains: Grains) -> Fates:
    own = grains.of_labels[labels]
    described = grains.first[own], grains.orientation[own], grains.phase[own]
    return Fates(labels, own, grains.absorbed[labels], *described)


def settle(cleaned: Cleaned, fates: Fates) -> None:
    """Give specks the orientation of their grain, or empty them. Labels are rows of `fates`."""
    rows, orientation, status = cleaned
    specks = np.nonzero(np.append(fates.absorbed, False).take(rows))
    orientation[specks] = fates.orientation[rows[specks]]
    after = np.where(status[specks] == KEPT, CHANGED, status[specks])
    status[specks] = np.where(fates.grain[rows[specks]] < 0, EMPTY, after)


def maps_of(settled: Cleaned, fates: Fates) -> dict[str, NDArray[Any]]:
    """The variables of a result that lie on the grid."""
    rows, quaternions, status = settled
    empty = status < KEPT
    phase = np.append(fates.phase, np.int16(0))[rows]
    phase[empty] = 0
    orientation = np.empty((*rows.shape, 5), np.float32)
    orientation[..., :4], orientation[..., 4] = quaternions, phase
    orientation[empty] = np.nan
    return {
        "labels": np.append(fates.labels, np.int32(-1))[rows],
        "grain_id": np.append(fates.grain, np.int32(-1))[rows],
        "orientation": orientation,
        "phase": phase,
        "status": np.maximum(status, EMPTY),
        "mask": status != MASKED,
    }
