"""The filter on a small grid in memory, for the trials of `auto` and for the viewer's preview."""

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import stop_if_unwanted
from mfdask.features import Evidence
from mfdask.filter import passes
from mfdask.filter.block import Block
from mfdask.filter.model import Model
from mfdask.filter.polish import SWEEPS
from mfdask.grid.geometry import Grid
from mfdask.labelling.settings import for_polishing

_MOST_ITERATIONS = 30
_TOLERANCE = 1e-3


def labels_of_block(
    model: Model, evidence: Evidence, grid: Grid, *, noise: float | None
) -> NDArray[np.int16]:
    """Return each pixel's prior, or −1. The model's weights must need no graph.

    If `noise` gives the spread of the distances, the labels are polished.
    """
    stop_if_unwanted()
    box = tuple(slice(0, n) for n in grid.shape)
    block = Block(model, grid.shape, box=box, core=box)
    passes.start(block, evidence, (), iterations=_MOST_ITERATIONS)
    passes.iterate(block, (), done=0, iterations=_MOST_ITERATIONS, tolerance=_TOLERANCE)
    if noise is not None:
        stop_if_unwanted()
        saved = np.array(block.save(), object)
        block = Block(for_polishing(model, grid, noise), grid.shape, box=box, core=box, layers=2)
        passes.polish(block, evidence, saved, done=0, sweeps=SWEEPS)
    return block.labels()
