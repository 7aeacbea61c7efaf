"""The small variables of a result of `grains`: its tables, the priors and the entropy."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.crystal.misorientation import align
from mfdask.errors import InputError
from mfdask.grain_finding.measures import Geometry
from mfdask.grain_finding.parameters import GrainParameters
from mfdask.grain_finding.relaxing import ENTROPY_UNIT
from mfdask.jobs.inputs import Input
from mfdask.microstructure.passes import Labelled

_TAKEN = {"labels", "priors", "prior", "entropy", "iteration", "orientation", "phase", "status"}
_TAKEN |= {"component", "grain", "boundary", "axis", "side", "mask"}


def coords_of(source: Input) -> dict[Any, xr.Variable]:
    """The input's coordinates, without its quality columns."""
    coords = {name: coord for name, coord in source.coords.items() if coord.ndim < 2}
    names = {*source.dims, *map(str, coords)}
    if clash := {n for n in names if n in _TAKEN or n.startswith(("grain_", "boundary_"))}:
        raise InputError(
            f"{source.name}: a result needs the name {min(clash)!r}; rename that coordinate"
        )
    return coords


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


def small_variables(
    source: Input,
    parameters: GrainParameters,
    labelled: Labelled,
    sums: NDArray[np.int64],
    inside: int,
) -> xr.Dataset:
    grains, (geometry, length) = labelled.grains, _geometry(source, parameters)
    shape, ndim = geometry.describe(grains.pixels, grains.first, sums), len(geometry.axes)
    a, b = grains.borders.pairs.T
    angles = align(
        grains.orientation[a], grains.orientation[b], grains.phase[a], parameters.symmetry
    )[1]
    angles[grains.phase[a] != grains.phase[b]] = np.nan
    lengths = (grains.borders.sides * geometry.sides()).sum(axis=1)
    in_length, in_degrees = {"units": length}, {"units": "degrees"}
    variables: dict[str, Any] = {
        "priors": (("prior", "component"), np.column_stack([grains.priors, labelled.phases])),
        "entropy": ("iteration", [total * ENTROPY_UNIT / inside for total in labelled.entropy]),
        "grain_phase": ("grain", grains.phase),
        "grain_pixels": ("grain", grains.pixels),
        "grain_size": ("grain", shape["size"], {"units": f"{length}^{ndim}"}),
        "grain_diameter": ("grain", shape["diameter"], in_length),
        "grain_centroid": (("grain", "axis"), shape["centroid"], in_length),
        "grain_aspect_ratio": ("grain", shape["aspect_ratio"]),
        "grain_orientation": (
            ("grain", "component"),
            np.column_stack([grains.orientation, grains.phase]),
        ),
        "grain_spread": ("grain", shape["spread"], in_degrees),
        "grain_edge": ("grain", shape["edge"]),
        "boundary_grains": (("boundary", "side"), grains.borders.pairs),
        "boundary_length": (
            "boundary",
            lengths,
            in_length if ndim == 2 else {"units": f"{length}^2"},
        ),
        "boundary_misorientation": ("boundary", angles, in_degrees),
    }
    coords = {
        "iteration": np.arange(len(labelled.entropy)) + 1,
        "grain": np.arange(len(grains.pixels), dtype=np.int32),
        "axis": source.dims,
        "component": ["w", "x", "y", "z", "phase"],
    }
    return xr.Dataset(variables, coords | coords_of(source))
