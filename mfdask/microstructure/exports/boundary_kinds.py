"""The kinds of grain boundaries, and looking up pairs of grains in a result's table of them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.table_arrays import ROWS_PER_CHUNK, read_rows, row_ranges, take_rows
from mfdask.workers import on_workers

# A boundary with at least this misorientation, in degrees, is a high-angle boundary.
HIGH_ANGLE_FROM = 15.0
# An edge lies between a grain and no grain. The twins of law n, from 1, have the kind TWIN + n - 1.
EDGE, LOW_ANGLE, HIGH_ANGLE, PHASE, TWIN = range(5)
KIND_NAMES = ("edge", "low angle", "high angle", "phase", "twin")
# The bytes that looking up pairs takes, besides the pairs themselves.
LOOKUP_MEMORY = 64 * ROWS_PER_CHUNK


def twin_laws(result: xr.Dataset) -> list[str]:
    """Return the texts of the twin laws that a result was asked for."""
    return [str(law) for law in result.attrs.get("twins") or ()]


def kinds_of(misorientations: NDArray[Any], twins: NDArray[Any] | None) -> NDArray[np.intp]:
    """Return the kind of each row of the table of boundaries."""
    kinds = np.where(misorientations < HIGH_ANGLE_FROM, LOW_ANGLE, HIGH_ANGLE)
    kinds[np.isnan(misorientations)] = PHASE
    return kinds if twins is None else np.where(twins > 0, twins.astype(int) + TWIN - 1, kinds)


@dataclass(frozen=True)
class BoundaryTable:
    """The table of a result's boundaries. It can be pickled, and reads only what it needs."""

    grains: xr.Variable
    misorientation: xr.Variable
    phase_misorientation: xr.Variable | None  # Results of earlier releases have none.
    twin: xr.Variable | None
    key_ranges: list[tuple[int, int]]  # the lowest and the highest key in each stored chunk

    @classmethod
    def of(cls, result: xr.Dataset) -> "BoundaryTable":
        columns = result.variables
        grains = columns["boundary_grains"]
        find = partial(_key_range, grains)
        ranges = list(on_workers(find, row_ranges(len(grains)), memory=LOOKUP_MEMORY))
        return cls(
            grains,
            misorientation=columns["boundary_misorientation"],
            phase_misorientation=columns.get("boundary_phase_misorientation"),
            twin=columns.get("boundary_twin"),
            key_ranges=ranges,
        )

    def look_up(self, pairs: NDArray[np.integer]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
        """Return the kind and the misorientation of each pair. One that is no row is an edge."""
        keys = _keys(pairs)
        rows = np.full(len(pairs), -1)
        for span, (low, high) in zip(row_ranges(len(self.grains)), self.key_ranges, strict=True):
            if len(asked := np.flatnonzero((low <= keys) & (keys <= high))):
                stored = _keys(read_rows(self.grains, *span))
                order = np.argsort(stored, kind="stable")
                nearest = order[np.searchsorted(stored[order], keys[asked])]
                is_found = stored[nearest] == keys[asked]
                rows[asked[is_found]] = span[0] + nearest[is_found]
        kinds, angles = np.full(len(pairs), EDGE), np.full(len(pairs), np.nan)
        is_row = rows >= 0
        angles[is_row] = take_rows(self.misorientation, rows[is_row])
        twins = None if self.twin is None else take_rows(self.twin, rows[is_row])
        kinds[is_row] = kinds_of(angles[is_row], twins)
        if self.phase_misorientation is not None:
            angles[kinds == PHASE] = take_rows(self.phase_misorientation, rows[kinds == PHASE])
        return kinds, angles


def _keys(pairs: NDArray[np.integer]) -> NDArray[np.int64]:
    first, second = pairs.T.astype(np.int64)
    return np.asarray((np.minimum(first, second) << 32) + np.maximum(first, second))


def _key_range(grains: xr.Variable, rows: tuple[int, int]) -> tuple[int, int]:
    keys = _keys(read_rows(grains, *rows))
    return int(keys.min()), int(keys.max())
