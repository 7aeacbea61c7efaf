"""The small variables of a result of `grains`: its tables, the priors and the entropy."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.crystal.misorientation import align
from mfdask.grain_finding.measures import Geometry
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.relaxing import ENTROPY_UNIT
from mfdask.jobs.inputs import Input
from mfdask.jobs.variables import as_columns
from mfdask.microstructure.passes import Labelled
from mfdask.results import GRAINS


def _geometry(source: Input, parameters: GrainParameters) -> tuple[Geometry, str]:
    """With the unit of length. Without one for all axes, everything is in pixels."""
    array, lattice, stated = source.array, parameters.lattice, source.array.attrs.get("step") or ()
    axes = [array[dim] for dim in source.dims if dim in array.coords]
    units = {str(axis.attrs.get("units", "")) for axis in axes}
    numeric = len(axes) == len(source.dims) and all(axis.dtype.kind in "iuf" for axis in axes)
    if not numeric or len(units) > 1 or units == {""}:
        steps = [1.0] * len(source.dims)
        steps[-2] = 0.75**0.5 if lattice.hexagonal else 1.0
        return Geometry(lattice, (0.0,) * len(steps), tuple(steps)), "px"
    steps = []
    for n, (axis, (size, _)) in enumerate(zip(axes, source.steps, strict=True)):
        size = stated[n] if axis.size == 1 and len(stated) == len(axes) else size
        steps.append(-size if axis.values[-1] < axis.values[0] else size)
    return Geometry(lattice, tuple(float(axis[0]) for axis in axes), tuple(steps)), units.pop()


def columns_of(
    source: Input,
    parameters: GrainParameters,
    labelled: Labelled,
    *,
    sums: NDArray[np.int64],
    inside: int,
) -> xr.Dataset:
    """Return the variables that are not maps. `inside` counts the pixels of the domain."""
    grains, (geometry, length) = labelled.grains, _geometry(source, parameters)
    shape, ndim = geometry.describe(grains.pixels, grains.first, sums), len(geometry.axes)
    a, b = grains.borders.pairs.T
    _, angles = align(
        grains.orientation[a], grains.orientation[b], grains.phase[a], symmetry=parameters.symmetry
    )
    angles[grains.phase[a] != grains.phase[b]] = np.nan
    values = {
        "priors": np.column_stack([grains.priors, labelled.phases]),
        "entropy": [total * ENTROPY_UNIT / inside for total in labelled.entropy],
        "grain_phase": grains.phase,
        "grain_pixels": grains.pixels,
        "grain_orientation": np.column_stack([grains.orientation, grains.phase]),
        "grain_size": shape["size"],
        "grain_diameter": shape["diameter"],
        "grain_centroid": shape["centroid"],
        "grain_aspect_ratio": shape["aspect_ratio"],
        "grain_spread": shape["spread"],
        "grain_edge": shape["edge"],
        "boundary_grains": grains.borders.pairs,
        "boundary_length": (grains.borders.sides * geometry.sides()).sum(axis=1),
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
