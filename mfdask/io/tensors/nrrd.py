"""Reading NRRD volumes: their axes, their position in the world and their kinds of tensor."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, format_shape, whole_number
from mfdask.grid.position import HAS_ORIGIN
from mfdask.grid.units import MILLIMETRES, short_unit
from mfdask.io.arrays.blockwise import reduce_pixels, select
from mfdask.io.arrays.sampling import sample_pixels
from mfdask.io.tensors import nrrd_data
from mfdask.io.tensors.nrrd_header import NrrdHeader, read_header
from mfdask.io.tensors.order import NO_TENSORS, ORDERS, definite_fraction
from mfdask.io.tensors.volume import Volume

# For each kind of matrix, this gives the position of each entry among the components. The masked
# kinds, such as "3d-masked-matrix", store a confidence before these components.
MATRIX_KINDS = {
    "3d-symmetric-matrix": ORDERS["upper"],
    "3d-matrix": [[0, 1, 2], [3, 4, 5], [6, 7, 8]],
    "2d-symmetric-matrix": [[0, 1], [1, 2]],
    "2d-matrix": [[0, 1], [2, 3]],
}
_SIGNS_TO_RAS = {
    "right-anterior-superior": (1, 1, 1),
    "ras": (1, 1, 1),
    "left-anterior-superior": (-1, 1, 1),
    "las": (-1, 1, 1),
    "left-posterior-superior": (-1, -1, 1),
    "lps": (-1, -1, 1),
}
_OTHER_SPACES = ("scanner-xyz", "3d-right-handed", "3d-left-handed")
_GRID_KINDS = ("domain", "space", "time")
_UNKNOWN_KINDS = ("???", "none")


def signs_to_ras(space: str | None) -> NDArray[Any]:
    """Return the three signs that take the axes of a NRRD space to RAS.

    A space that has no anatomical name is taken as LPS, as ITK does.
    """
    return np.array(_SIGNS_TO_RAS.get(space or "", _SIGNS_TO_RAS["lps"]), float)


def read(path: Path, order: str | None, *, indices: bool = False) -> xr.DataArray:
    """Return the field in a NRRD file. `order` is the tensor order that the user gave, if any.

    With `indices`, the layers of a segmentation become one volume of numbers.
    """
    header = read_header(path)
    (ndim,) = header.numbers("dimension", int, count=1)
    sizes = header.numbers("sizes", int, count=ndim)
    if min(sizes) < 1:
        raise header.field_error("sizes", "numbers above 0")
    kinds = header.text("kinds", default="none " * ndim).split()
    if len(kinds) != ndim:
        raise header.field_error("kinds", f"{ndim} kinds")
    space, space_ndim = _space(header)
    directions = header.vectors("space directions", count=ndim, length=space_ndim)
    grid_axes = _grid_axes(sizes, kinds, directions)
    other_axes = [axis for axis in range(ndim) if axis not in grid_axes]
    if not 1 <= len(grid_axes) <= 3 or sum(sizes[axis] > 1 for axis in other_axes) > 1:
        raise InputError(
            f"the data has the sizes {format_shape(sizes)}, with {len(grid_axes)} axes in space; "
            "a field needs one to three axes in space, and at most one axis of components"
        )
    affine, unit, nrrd_attrs = _geometry(
        header, grid_axes, space=space, space_ndim=space_ndim, directions=directions
    )
    # The header lists the fastest axis first, which is the reverse of C order.
    raw = nrrd_data.locate_values(path, header, tuple(sizes[::-1]))
    values = raw.to_dask(unsplit_axes=[ndim - 1 - axis for axis in other_axes], location=path).T
    # The longest of the other axes holds the components. The rest have length 1, and are dropped.
    other_axes.sort(key=lambda axis: sizes[axis])
    values = values.transpose(grid_axes + other_axes)
    if other_axes:
        dropped = [0] * (len(other_axes) - 1)
        values = select(values, ..., *dropped, slice(None))
        kind = kinds[other_axes[-1]]
    else:
        values = select(values, ..., None)
        kind = ""
    attrs: dict[str, Any] = {"format": "NRRD", "notes": [], "nrrd": nrrd_attrs}
    if header.get("space origin") is None:
        attrs[HAS_ORIGIN] = False
    if (
        indices
        and values.shape[-1] > 1
        and (segments := _segments(header, layers=values.shape[-1]))
    ):
        merge = partial(_segment_numbers, segments=segments)
        values, kind = select(reduce_pixels(merge, values, dtype=np.uint16), ..., None), ""
        attrs["notes"].append(f"The {len(segments)} segments are numbered from 1, in their order.")
    volume = Volume(values, affine, unit=unit, attrs=attrs)
    if kind.replace("masked-", "") in MATRIX_KINDS and order != NO_TENSORS:
        nrrd_attrs["kind"] = kind
        field = _matrix_field(volume, kind, order)
    elif kind in ("rgb-color", "rgba-color"):
        field = volume.as_channels(colour=True)
    else:
        field = volume.from_unknown_components(given=order, expected="upper")
    if 3 in (field.sizes.get("row"), field.sizes.get("channel")) and "color" not in kind:
        key = "tensor_to_world" if "row" in field.dims else "vector_to_world"
        frame = np.array(nrrd_attrs.get("measurement_frame", np.eye(3))).T
        if frame.shape == (3, 3):
            field.attrs[key] = (signs_to_ras(space)[:, None] * frame).tolist()
    return field


def _segments(header: NrrdHeader, *, layers: int) -> list[tuple[int, int]]:
    """Return the layer and the value of each segment in a segmentation of 3D Slicer."""
    segments: list[tuple[int, int]] = []
    while any(key.startswith(f"Segment{len(segments)}_") for key in header.pairs):
        name = f"Segment{len(segments)}"
        # Before Slicer 4.11, each segment had a layer to itself.
        layer = whole_number(
            f"{name}_Layer", header.pairs.get(f"{name}_Layer", len(segments)), least=0
        )
        if layer >= layers:
            raise InputError(f"{name} lies in layer {layer}, but the data has {layers} layers")
        value = header.pairs.get(f"{name}_LabelValue")
        segments.append((layer, 0 if value is None else whole_number(f"{name}_LabelValue", value)))
    return segments


def _segment_numbers(
    layers: NDArray[Any], axis: Any, segments: list[tuple[int, int]]
) -> NDArray[np.uint16]:
    """Return the number of the last segment that covers each voxel. The value 0 stands for any."""
    numbers = np.zeros(layers.shape[:-1], np.uint16)
    for number, (layer, value) in enumerate(segments, 1):
        numbers[layers[..., layer] == value if value else layers[..., layer] != 0] = number
    return numbers


def _space(header: NrrdHeader) -> tuple[str | None, int]:
    """Return the name of the world's space, if it has one, and its number of dimensions."""
    if header.get("space") is None:
        (space_ndim,) = header.numbers("space dimension", int, count=1, default="3")
        if not 1 <= space_ndim <= 3:
            raise header.field_error("space dimension", "1, 2 or 3")
        return None, space_ndim
    space = header.text("space")
    if space not in _SIGNS_TO_RAS and space not in _OTHER_SPACES:
        raise header.field_error("space", "a space of three axes, such as left-posterior-superior")
    return space, 3


def _grid_axes(sizes: list[int], kinds: list[str], directions: Any) -> list[int]:
    """Return the axes that belong to the grid, from their directions or else from their kinds."""
    if directions is not None:
        return [axis for axis, direction in enumerate(directions) if direction is not None]
    axes = [axis for axis, kind in enumerate(kinds) if kind in _GRID_KINDS + _UNKNOWN_KINDS]
    if len(axes) == 4:
        # The first or the last axis must hold components. It is the only one of the two that has no
        # kind, or else the only one that has the length of a tensor.
        unknown = [axis for axis in (axes[0], axes[-1]) if kinds[axis] in _UNKNOWN_KINDS]
        candidates = (
            unknown if len(unknown) == 1 else [axis for axis in unknown if sizes[axis] == 6]
        )
        if len(candidates) != 1:
            raise InputError(
                "the header does not say which of the four axes holds the components; "
                "add a 'kinds' line"
            )
        axes.remove(candidates[0])
    return axes


def _geometry(
    header: NrrdHeader, grid_axes: list[int], *, space: str | None, space_ndim: int, directions: Any
) -> tuple[NDArray[Any], str | None, dict[str, Any]]:
    """Return the matrix from voxel indices to RAS, its unit, and the attribute ``nrrd``.

    That attribute keeps the geometry as the header states it, for a writer to repeat.
    """
    nrrd_attrs: dict[str, Any] = {"space": space}
    if directions is None:
        ndim = len(header.text("sizes").split())
        spacings = header.numbers("spacings", float, count=ndim, default="nan " * ndim)
        steps = [[1.0 if math.isnan(spacings[axis]) else spacings[axis]] for axis in grid_axes]
        axis_vectors = np.eye(len(grid_axes), 3) * steps
    else:
        padding = ((0, 0), (0, 3 - space_ndim))
        axis_vectors = np.pad([directions[axis] for axis in grid_axes], padding)
    (stated_origin,) = header.vectors("space origin", count=1, length=space_ndim) or [None]
    origin = (stated_origin or [0.0] * space_ndim) + [0.0] * (3 - space_ndim)
    nrrd_attrs |= {"space_directions": axis_vectors.tolist(), "space_origin": origin}
    if frame := header.vectors("measurement frame", count=space_ndim, length=space_ndim):
        if None in frame or not np.isfinite(np.array(frame)).all():
            raise header.field_error("measurement frame", "finite vectors")
        nrrd_attrs["measurement_frame"] = frame
    nrrd_attrs["space_unit"] = unit = _stated_unit(header)
    affine = np.eye(4)
    is_finite = np.isfinite(axis_vectors).all()
    if is_finite:
        # A slice or a line lacks some axes. They become unit vectors at right angles to it.
        affine[:3, :3] = np.linalg.svd(axis_vectors)[2].T
    affine[:3, : len(grid_axes)] = axis_vectors.T
    affine[:3, 3] = origin
    if len(grid_axes) < 3 and is_finite and np.linalg.det(affine) < 0:
        affine[:3, 2] *= -1
    affine[:3] *= signs_to_ras(space)[:, None] * MILLIMETRES.get(unit or "", 1.0)
    # A named space without a unit is in millimetres by convention.
    in_millimetres = unit in MILLIMETRES or (space and not unit)
    return affine, "mm" if in_millimetres else unit, nrrd_attrs


def _stated_unit(header: NrrdHeader) -> str | None:
    """Return the unit of length in the header, if any. Refuse axes with different units."""
    name = "space units" if header.get("space units") else "units"
    units = {short_unit(word) for word in re.findall(r'[^"\s]+', header.get(name) or "")}
    if len(units) > 1:
        raise header.field_error(name, "the same unit for all axes")
    return units.pop() if units else None


def _matrix_field(volume: Volume, kind: str, order: str | None) -> xr.DataArray:
    """Return the field of a volume whose header states one of the `MATRIX_KINDS`, masked or not."""
    is_masked = "masked" in kind
    component_index = np.array(MATRIX_KINDS[kind.replace("masked-", "")])
    components = int(component_index.max()) + 1
    stored_components = components + 1 if is_masked else components
    values = volume.values
    if values.shape[-1] != stored_components:
        raise InputError(
            f"an axis of the kind {kind} must have {stored_components} components, not "
            f"{values.shape[-1]}; correct the header's 'kinds' or 'sizes' line"
        )
    if is_masked:
        confidence, entries = select(values, ..., slice(1)), select(values, ..., slice(1, None))
        volume.values = da.where(confidence >= 0.5, entries, values.dtype.type(0))
        volume.add_note("Voxels with a confidence under 0.5 are background.")
    if components == 6:
        return volume.from_six_components(given=order, expected="upper", in_header=True)
    voxels = sample_pixels(volume.values)
    if len(voxels) and (fraction := definite_fraction(voxels[:, component_index])) < 0.1:
        raise InputError(
            f"the matrices are not tensors, since only {fraction:.0%} are symmetric and positive "
            f"definite; give --tensor-order {NO_TENSORS} to read them as plain channels"
        )
    volume.add_note(f"The tensors are of the kind {kind}, as the header says.")
    return volume.as_tensors(component_index)
