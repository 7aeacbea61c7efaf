"""Maps of smooth grain boundaries that are coloured by their kind."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.microstructure.exports.boundary_kinds import EDGE, BoundaryTable
from mfdask.microstructure.exports.boundary_lines import OUTSIDE, trace
from mfdask.microstructure.pictures.boundary_totals import BoundaryTotals
from mfdask.plot import charts
from mfdask.plot.layout import Panel
from mfdask.plot.maps import Curves, inches_per_unit
from mfdask.plot.slices import GridSlice

# The sides of the central parts that are tried if a whole map has too many lines.
_CENTRAL_SIDES = (1024, 512, 256, 128)
# Lines are so wide that they cover the first share of a map, within the limits below. If the
# thinnest lines would cover the second share, the map has too many.
_USUAL_SHARE, _MAX_SHARE = 0.1, 0.25
_THINNEST, _THICKEST = 0.006, 0.016  # inches


@dataclass(frozen=True)
class BoundaryMaps:
    """The slices on which boundaries are drawn, with the grains and the lines on each."""

    slices: list[GridSlice]
    grains: list[NDArray[Any]]
    curves: list[list[Curves]]

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        slices: list[GridSlice],
        grains: list[NDArray[Any]],
        *,
        totals: BoundaryTotals,
    ) -> "BoundaryMaps":
        """Trace the slices. If the lines would hide them, take only their central parts."""
        whole = slices
        for side in _CENTRAL_SIDES:
            if _line_density(slices, grains) * _THINNEST < _MAX_SHARE:
                break
            slices = [each.central(side) for each in whole]
            grains = [each.read(result["grain_id"]) for each in slices]
        table = BoundaryTable.of(result)
        inches = np.clip(_USUAL_SHARE / max(_line_density(slices, grains), 1), _THINNEST, _THICKEST)
        curves = [
            _curves(each, ids, table=table, colours=totals.colours, inches=inches)
            for each, ids in zip(slices, grains, strict=True)
        ]
        return cls(slices, grains, curves)


def _line_density(slices: Sequence[GridSlice], grains: Sequence[NDArray[Any]]) -> float:
    """Return the inches of line per square inch, on the slice that has most."""
    scale = inches_per_unit(slices)
    return max(
        sum(
            np.count_nonzero(np.diff(ids, axis=n)) / ids.shape[1 - n] / (axis.length * scale)
            for n, axis in enumerate((each.down, each.across))
        )
        for each, ids in zip(slices, grains, strict=True)
    )


def _curves(
    grid_slice: GridSlice,
    grains: NDArray[Any],
    *,
    table: BoundaryTable,
    colours: NDArray[Any],
    inches: float,
) -> list[Curves]:
    is_whole = grid_slice.down.stride == grid_slice.across.stride == 1
    hexagonal = grid_slice.hexagonal if is_whole else None
    lines = trace(grains, hexagonal)
    # Where pixels are skipped, grains can meet that have no boundary. Those get the edges' grey.
    kinds, _ = table.look_up(lines.regions)
    kinds[lines.regions[:, 0] == OUTSIDE] = -1
    sizes = np.add(grains.shape, (0, 0.5 if hexagonal else 0))
    # A point of NaN ends each line.
    points = np.insert((lines.points + 0.5) / sizes, lines.ends, np.nan, axis=0)
    kind_of_point = np.repeat(kinds, np.diff(lines.ends, prepend=0) + 1)
    return [
        Curves(points[kind_of_point == kind], colours[kind], inches / 2 if kind == EDGE else inches)
        for kind in np.unique(kinds[kinds >= 0]).tolist()
    ]


def key(totals: BoundaryTotals, width: float, *, measure: str) -> list[Panel]:
    """Return the legend of the kinds, with their shares of the whole map's boundaries."""
    if not (kinds := totals.listed):
        return [charts.note("No two grains touch.")]
    names = [f"{totals.shares[kind]:.1%} {totals.names[kind]}" for kind in kinds]
    title = f"Shares of the boundary {measure}"
    return [charts.legend(names, totals.colours[kinds], width, title=title)]
