"""The small variables of a result of `grains`: its tables, the priors and the entropy."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.crystal.misorientation import align
from mfdask.grain_finding.filtering import ENTROPY_UNIT
from mfdask.grain_finding.measures import MapGeometry
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.jobs.inputs import Input
from mfdask.jobs.variables import as_columns
from mfdask.microstructure.passes import FoundGrains
from mfdask.results import GRAINS


def _geometry(source: Input, parameters: GrainParameters) -> tuple[MapGeometry, str]:
    """Return the geometry of the map and its unit of length.

    Unless all axes have numeric coordinates in the same unit, lengths are in pixels.
    """
    array, lattice = source.array, parameters.lattice
    axes = [array[dim] for dim in source.dims if dim in array.coords]
    units = {str(axis.attrs.get("units", "")) for axis in axes}
    numeric = len(axes) == len(source.dims) and all(axis.dtype.kind in "iuf" for axis in axes)
    if not numeric or len(units) > 1 or units == {""}:
        steps = [1.0] * len(source.dims)
        steps[-2] = 0.75**0.5 if lattice.hexagonal else 1.0
        return MapGeometry(lattice, origin=(0.0,) * len(steps), steps=tuple(steps)), "px"
    stated_steps = array.attrs.get("step") or ()
    steps = []
    for n, (axis, (step, _)) in enumerate(zip(axes, source.steps, strict=True)):
        # A single coordinate gives no step, but the file's header may state one.
        if axis.size == 1 and len(stated_steps) == len(axes):
            step = stated_steps[n]
        steps.append(-step if axis.values[-1] < axis.values[0] else step)
    origin = tuple(float(axis[0]) for axis in axes)
    return MapGeometry(lattice, origin=origin, steps=tuple(steps)), units.pop()


def columns_of(
    source: Input,
    parameters: GrainParameters,
    found: FoundGrains,
    *,
    sums: NDArray[np.int64],
    inside: int,
) -> xr.Dataset:
    """Return the variables that are not maps. `inside` counts the pixels of the domain."""
    grains = found.grains
    geometry, length = _geometry(source, parameters)
    measures = geometry.measure_grains(grains.pixels, grains.first, sums)
    ndim = len(geometry.axes)
    a, b = grains.boundaries.pairs.T
    _, angles = align(
        grains.orientation[a], grains.orientation[b], grains.phase[a], symmetry=parameters.symmetry
    )
    angles[grains.phase[a] != grains.phase[b]] = np.nan
    values = {
        "priors": np.column_stack([grains.priors, found.region_phases]),
        "entropy": [total * ENTROPY_UNIT / inside for total in found.entropy],
        "grain_phase": grains.phase,
        "grain_pixels": grains.pixels,
        "grain_orientation": np.column_stack([grains.orientation, grains.phase]),
        "grain_size": measures["size"],
        "grain_diameter": measures["diameter"],
        "grain_centroid": measures["centroid"],
        "grain_aspect_ratio": measures["aspect_ratio"],
        "grain_spread": measures["spread"],
        "grain_edge": measures["edge"],
        "boundary_grains": grains.boundaries.pairs,
        "boundary_length": (grains.boundaries.sides * geometry.side_sizes()).sum(axis=1),
        "boundary_misorientation": angles,
    }
    units = {
        "length": length,
        "size": f"{length}^{ndim}",
        "boundary_size": length if ndim == 2 else f"{length}^2",
    }
    return as_columns(GRAINS, values, units=units).assign_coords(
        grain=np.arange(len(grains.pixels), dtype=np.int32),
        axis=source.dims,
        component=["w", "x", "y", "z", "phase"],
    )
