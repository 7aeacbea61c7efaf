"""The lengths of a result's boundaries by kind and angle, in a form that does not grow."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.io.table_arrays import read_rows, row_ranges, take_rows
from mfdask.microstructure.exports.boundary_kinds import (
    KIND_NAMES,
    PHASE,
    TWIN,
    kinds_of,
    twin_laws,
)
from mfdask.plot.palette import distinct_colours

# The kinds before the twins, and then the first laws. All show on white and on grey.
_COLOURS = [
    (150, 150, 150),  # edge: grey
    (40, 165, 245),  # low angle: light blue
    (15, 15, 15),  # high angle: black
    (0, 150, 90),  # phase: green
    (225, 30, 30),  # red
    (245, 160, 0),  # orange
    (190, 50, 220),  # purple
]
_DEGREES = 180


def _whole_degrees(angles: NDArray[np.float64]) -> NDArray[np.intp]:
    return np.asarray(np.minimum(angles.astype(np.intp), _DEGREES - 1))


@dataclass(frozen=True)
class BoundaryTotals:
    """Sums over the table of boundaries. In a volume, a length is an area."""

    names: list[str]  # of the kinds, with one for each twin law
    counts: NDArray[np.int64]  # by kind
    lengths: NDArray[np.float64]  # by kind
    # The lengths within each phase, as (phase from 0, kind, whole degrees of misorientation).
    by_angle: NDArray[np.float64]
    # The lengths between two phases from 0, the lower first, by whole degrees.
    between_phases: dict[tuple[int, int], NDArray[np.float64]]
    unit: str
    is_smooth: bool  # Results of earlier releases have only the lengths of the staircases.

    @classmethod
    def of(cls, result: xr.Dataset, phase_count: int) -> "BoundaryTotals":
        """Read the table one stored chunk at a time."""
        names = [*KIND_NAMES[:TWIN], *(f"twin {law}" for law in twin_laws(result))]
        columns = result.variables
        is_smooth = "boundary_smooth_length" in columns
        length = columns["boundary_smooth_length" if is_smooth else "boundary_length"]
        counts, lengths = np.zeros(len(names), np.int64), np.zeros(len(names))
        by_angle = np.zeros((phase_count, len(names), _DEGREES))
        between_phases: dict[tuple[int, int], NDArray[np.float64]] = {}
        for rows in row_ranges(len(length)):
            angles = read_rows(columns["boundary_misorientation"], *rows)
            twins = read_rows(columns["boundary_twin"], *rows) if len(names) > TWIN else None
            kinds, weights = kinds_of(angles, twins), read_rows(length, *rows)
            counts += np.bincount(kinds, minlength=len(names))
            lengths += np.bincount(kinds, weights, minlength=len(names))
            within = kinds != PHASE
            grains = read_rows(columns["boundary_grains"], *rows)
            phases = take_rows(columns["grain_phase"], grains) - 1
            places = phases[within, 0], kinds[within], _whole_degrees(angles[within])
            np.add.at(by_angle, places, weights[within])
            if "boundary_phase_misorientation" in columns and not within.all():
                angles = read_rows(columns["boundary_phase_misorientation"], *rows)
                pairs = phases.min(axis=1).astype(int) * phase_count + phases.max(axis=1)
                for pair in np.unique(pairs[~within]).tolist():
                    found = between_phases.setdefault(divmod(pair, phase_count), np.zeros(_DEGREES))
                    np.add.at(found, _whole_degrees(angles[pairs == pair]), weights[pairs == pair])
        unit = str(length.attrs.get("units", ""))
        return cls(names, counts, lengths, by_angle, between_phases, unit, is_smooth)

    @property
    def colours(self) -> NDArray[np.uint8]:
        """The colour of each kind."""
        more = distinct_colours(np.arange(len(_COLOURS), max(len(self.names), len(_COLOURS))))
        return np.vstack([_COLOURS, more]).astype(np.uint8)[: len(self.names)]

    @property
    def shares(self) -> NDArray[np.float64]:
        return self.lengths / (self.lengths.sum() or 1)

    @property
    def listed(self) -> list[int]:
        """The kinds for a key or a table: those that occur, and each law that was asked for."""
        return [kind for kind, count in enumerate(self.counts) if count or kind >= TWIN]
