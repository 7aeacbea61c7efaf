"""Writing the grain boundaries of a map as lines in GeoJSON, one tile of the map at a time."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.errors import InputError, format_shape
from mfdask.grid.boxes import Box, relative, widen
from mfdask.io.arrays.computing import read_box
from mfdask.io.arrays.lazy import boxes, lazy_values
from mfdask.io.export.cells import CellGrid
from mfdask.io.export.staging import write_text
from mfdask.io.table_arrays import take_rows
from mfdask.microstructure.exports import boundary_kinds
from mfdask.microstructure.exports.boundary_kinds import KIND_NAMES, PHASE, TWIN, BoundaryTable
from mfdask.microstructure.exports.boundary_lines import HALO, trace
from mfdask.workers.array_parts import ArrayPart, ArrayParts

# A boundary is cut where it leaves a tile. The side is even, so all tiles have the same rows
# shifted on a hexagonal grid.
_TILE_SIDE = 512
# This is for a tile in which every side of a pixel is a boundary.
_BYTES_PER_PIXEL = 900


def check_grid(shape: Sequence[int]) -> None:
    """Refuse a volume, whose boundaries are surfaces."""
    if math.prod(shape[:-2]) > 1:
        raise InputError(
            f"GeoJSON holds the boundaries of a map, but this is a volume ({format_shape(shape)}); "
            "write .vti or .dream3d"
        )


def write_boundaries(result: xr.Dataset, path: Path) -> None:
    """Write a feature for each line between two grains, or along the edge of a grain."""
    ids = result["grain_id"]
    check_grid(ids.shape)
    attrs = result.attrs["input_attrs"]
    unit = str(result["grain_diameter"].attrs["units"])
    # The lines must lie where the centroids do, which are in pixels unless all axes have a unit.
    placed = ids.drop_vars(list(ids.coords)) if unit == "px" else ids
    grid = CellGrid.of(placed.drop_attrs(deep=False).assign_attrs(attrs, point_dims=[]))
    axes = [grid.axes[grid.dims.index(str(dim))] for dim in ids.dims[-2:]]
    origin = [axis.start for axis in axes]
    if unit == "px" and (region := result.attrs.get("region")):
        # The pixels of a region count from the corner of the whole map.
        starts = [region.get(dim, [0])[0] for dim in ids.dims[-2:]]
        origin = [start * axis.step for start, axis in zip(starts, axes, strict=True)]
    printer = _TilePrinter(
        BoundaryTable.of(result),
        phases=result.variables["grain_phase"],
        laws=boundary_kinds.twin_laws(result),
        hexagonal=attrs.get("hexagonal"),
        origin=origin,
        steps=[axis.step for axis in axes],
        x_is_last=grid.dims[-1] == ids.dims[-1],
    )
    source = ArrayParts(lazy_values(ids))
    cores = boxes(ids.shape, [_TILE_SIDE] * ids.ndim)
    with_halos = ((widen(core, (HALO,) * ids.ndim, ids.shape), core) for core in cores)
    tiles = ((source.part(box), box, relative(core, box)) for box, core in with_halos)
    head = f'{{"type": "FeatureCollection", "units": {json.dumps(unit)}, "features": ['
    memory = _BYTES_PER_PIXEL * _TILE_SIDE**2 + boundary_kinds.LOOKUP_MEMORY
    write_text(path, head, printer, tiles, memory=memory)
    # Each feature is followed by a comma, which JSON does not allow after the last one.
    with path.open("r+b") as file:
        file.seek(max(len(head), path.stat().st_size - 1))
        file.write(b"\n]}\n")


@dataclass(frozen=True)
class _TilePrinter:
    """The call that yields the text of the features in one tile."""

    table: BoundaryTable
    phases: xr.Variable
    laws: list[str]
    hexagonal: str | None
    origin: list[float]
    steps: list[float]
    x_is_last: bool

    def __call__(self, tile: tuple[ArrayPart, Box, Box]) -> Iterator[str]:
        part, box, core = tile  # The box is the tile with its halo, and has the tile at `core`.
        ids = read_box(part, box)
        lines = trace(ids.reshape(ids.shape[-2:]), self.hexagonal, core=core[-2:])
        # Rounding the indices first makes the ends of lines equal in adjacent tiles.
        indices = np.rint(lines.points * 600) + [600 * span.start for span in box[-2:]]
        decimals = 4 - math.floor(math.log10(min(map(abs, self.steps))))
        places = np.round(indices / 600 * self.steps + self.origin, decimals)
        places = places[:, ::-1] if self.x_is_last else places
        starts = np.append(0, lines.ends)
        for n, properties in enumerate(self._properties(lines.regions)):
            coordinates = places[starts[n] : starts[n + 1]].tolist()
            geometry = {"type": "LineString", "coordinates": coordinates}
            feature = {"type": "Feature", "properties": properties, "geometry": geometry}
            yield f"\n{json.dumps(feature, separators=(',', ':'))},"

    def _properties(self, pairs: Any) -> Iterator[dict[str, Any]]:
        kinds, angles = self.table.look_up(pairs)
        pairs = np.where(pairs[:, :1] < 0, pairs[:, ::-1], pairs)
        phases = take_rows(self.phases, np.where(pairs < 0, pairs[:, :1], pairs))
        columns = (*pairs.T, *phases.T, kinds, angles.round(4))
        for a, b, phase_a, phase_b, kind, angle in zip(*(c.tolist() for c in columns), strict=True):
            degrees = None if math.isnan(angle) else angle
            yield {
                "grain_a": a,
                "grain_b": b if b >= 0 else None,
                "phase_a": phase_a,
                "phase_b": phase_b if b >= 0 else None,
                "misorientation": None if kind == PHASE else degrees,
                "kind": KIND_NAMES[min(kind, TWIN)],
                "twin": self.laws[kind - TWIN] if kind >= TWIN else None,
                "phase_misorientation": degrees if kind == PHASE else None,
            }
