"""All that the passes of `grains` need to know of a job, and the geometry of its map."""

from dataclasses import dataclass

import dask.array as da

from mfdask.engine.field import Field
from mfdask.engine.sources import PixelArray
from mfdask.grain_finding.local_angles import KamRule
from mfdask.grain_finding.measures import MapGeometry
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.variant_table import VariantTable
from mfdask.grid.lattice import PixelLattice
from mfdask.jobs.inputs import Input
from mfdask.microstructure.laws import PhaseLaw


@dataclass(frozen=True)
class GrainProblem:
    """The map, how its grains are found, and what is measured of them."""

    field: Field
    absent: da.Array | None  # the masked cells that count as unindexed
    parameters: GrainParameters
    min_size: int
    geometry: MapGeometry
    unit: str  # of length
    kam_rule: KamRule | None
    twin_laws: tuple[PhaseLaw, ...]
    variants: VariantTable | None  # what the indexing may have confused

    @property
    def sources(self) -> dict[str, PixelArray]:
        """The arrays of the input that a pass reads."""
        if self.absent is None:
            return self.field.sources
        absent = PixelArray(self.absent, self.absent.ndim, self.field.checksums)
        return {**self.field.sources, "absent": absent}


def map_geometry(source: Input, lattice: PixelLattice) -> tuple[MapGeometry, str]:
    """Return the geometry of the map and its unit of length.

    Unless all axes have numeric coordinates in the same unit, lengths are in pixels.
    """
    array = source.array
    axes = [array[dim] for dim in source.dims if dim in array.coords]
    units = {str(axis.attrs.get("units", "")) for axis in axes}
    numeric = len(axes) == len(source.dims) and all(axis.dtype.kind in "iuf" for axis in axes)
    if not numeric or len(units) > 1 or units == {""}:
        steps = [1.0] * len(source.dims)
        steps[-2] = 0.75**0.5 if lattice.hexagonal else 1.0
        starts = [source.region[dim].start if dim in source.region else 0 for dim in source.dims]
        origin = tuple(start * step for start, step in zip(starts, steps, strict=True))
        return MapGeometry(lattice, origin=origin, steps=tuple(steps)), "px"
    stated_steps = array.attrs.get("step") or ()
    steps = []
    for n, (axis, (step, _)) in enumerate(zip(axes, source.steps, strict=True)):
        # A single coordinate gives no step, but the file's header may state one.
        if axis.size == 1 and len(stated_steps) == len(axes):
            step = stated_steps[n]
        steps.append(-step if axis.values[-1] < axis.values[0] else step)
    origin = tuple(float(axis[0]) for axis in axes)
    return MapGeometry(lattice, origin=origin, steps=tuple(steps)), units.pop()
