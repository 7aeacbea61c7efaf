"""The function that computes each map of a `grains` result for one chunk.

Each has the name of its record in `records`. Where one appends an entry to a table,
that entry is the value for the label −1.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.grain_finding.cleaning import MASKED, CleanedChunk
from mfdask.grain_finding.grain_lookup import GrainLookup
from mfdask.grain_finding.status import EMPTY, KEPT


class GrainChunk(NamedTuple):
    """What the maps of one chunk are computed from."""

    cleaned: CleanedChunk  # Its labels are rows of `lookup`, or −1.
    lookup: GrainLookup
    grod: NDArray[np.float32]
    kam: NDArray[np.float32] | None  # None unless the options ask for it


def labels(chunk: GrainChunk) -> NDArray[np.int32]:
    return np.append(chunk.lookup.labels, np.int32(-1))[chunk.cleaned.labels]


def grain_id(chunk: GrainChunk) -> NDArray[np.int32]:
    return np.append(chunk.lookup.grain, np.int32(-1))[chunk.cleaned.labels]


def phase(chunk: GrainChunk) -> NDArray[np.int16]:
    phases = np.append(chunk.lookup.phase, np.int16(0))[chunk.cleaned.labels]
    phases[chunk.cleaned.status < KEPT] = 0
    return phases


def orientation(chunk: GrainChunk) -> NDArray[np.float32]:
    points = np.empty((*chunk.cleaned.labels.shape, 5), np.float32)
    points[..., :4], points[..., 4] = chunk.cleaned.orientation, phase(chunk)
    points[chunk.cleaned.status < KEPT] = np.nan
    return points


def status(chunk: GrainChunk) -> NDArray[np.int8]:
    return np.maximum(chunk.cleaned.status, EMPTY)


def kam(chunk: GrainChunk) -> NDArray[np.float32] | None:
    return chunk.kam


def grod(chunk: GrainChunk) -> NDArray[np.float32]:
    return chunk.grod


def mask(chunk: GrainChunk) -> NDArray[np.bool_]:
    return np.not_equal(chunk.cleaned.status, MASKED)
