"""Telling the area outside a scan from the unindexed points that a file has left out.

Both are *absent* cells. A wide area of them stays empty as any pore does. A thin one is outside the
scan if it lies along the edge of the grid, and is too long for unindexed points to form by chance.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mfdask.grid.boxes import Box
from mfdask.grid.lattice import PixelLattice


def least_run(lattice: PixelLattice) -> int:
    """Return how long a strip of absent cells must be along each axis of the grid's edge."""
    return 7 if lattice.is_volume else 13


def outside_scan(
    lattice: PixelLattice, box: Box, absent: NDArray[np.bool_], *, depth: int
) -> NDArray[np.bool_]:
    """Return which of the absent cells of `box` lie in strips of up to `depth` along the edge."""
    outside = np.zeros_like(absent)
    for axis, (span, length) in enumerate(zip(box, lattice.shape, strict=True)):
        for is_edge, sense in ((span.start == 0, 1), (span.stop == length, -1)):
            if is_edge and length > 1:
                layers = np.moveaxis(absent, axis, 0)[::sense][:depth]
                strips = _in_runs(np.logical_and.accumulate(layers), least_run(lattice))
                np.moveaxis(outside, axis, 0)[::sense][:depth] |= strips
    if lattice.hexagonal and box[-1].stop == lattice.shape[-1]:
        # Most hexagonal scans end their shifted rows one point earlier.
        is_shifted = lattice.shifted(np.arange(box[-2].start, box[-2].stop))
        last_cells = (absent[..., -1] | ~is_shifted).reshape(-1, len(is_shifted))
        in_runs = _in_runs(last_cells, least_run(lattice)) & is_shifted
        outside[..., -1] |= in_runs.reshape(absent.shape[:-1])
    return outside


def _in_runs(layers: Any, run: int) -> NDArray[Any]:
    """Return the flags that lie in a line or square of `run` flags within their layer."""
    widths = {axis: min(run, layers.shape[axis]) for axis in range(1, layers.ndim)}
    for axis, width in widths.items():
        layers = sliding_window_view(layers, width, axis).all(axis=-1)
    for axis, width in widths.items():
        padding = [(width - 1, width - 1) if n == axis else (0, 0) for n in range(layers.ndim)]
        layers = sliding_window_view(np.pad(layers, padding), width, axis).any(axis=-1)
    return layers
