"""The part of reading that all volumes share: from voxels and their position to a field."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, warn
from mfdask.grid.spacing import coordinate
from mfdask.io.arrays.blockwise import select
from mfdask.io.arrays.sampling import is_searched_whole, sample_pixels
from mfdask.io.options import CAMINO_NOTE
from mfdask.io.tensors import camino
from mfdask.io.tensors.components import components_to_matrices, tensor_field
from mfdask.io.tensors.order import NO_TENSORS, ORDERS, choose_order, definite_fraction


@dataclass
class Volume:
    """Voxels that are placed in the world, before it is decided what their components mean."""

    values: da.Array
    """The voxels, on one to three of the axes x, y, z and a last axis of components."""
    affine: NDArray[Any]
    """The 4 x 4 matrix that takes voxel indices to RAS coordinates, in `unit`."""
    unit: str | None
    attrs: dict[str, Any]
    """The attributes of the field, to which the methods add."""

    def __post_init__(self) -> None:
        if not np.isfinite(self.affine).all() or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise InputError(
                f"the header gives the voxel axes {self.affine[:3, :3].T.tolist()} and the origin "
                f"{self.affine[:3, 3].tolist()}; both must be finite, and the axes must "
                "span a volume"
            )
        self.grid_dims = ["x", "y", "z"][: self.values.ndim - 1]
        voxel_sizes = np.linalg.norm(self.affine[:3, :3], axis=0)
        # The coordinates are distances along the grid's own axes, because an axis of an oblique
        # grid has no single world coordinate.
        self.coords: dict[str, Any] = {
            dim: coordinate(dim, size, step, unit=self.unit)
            for dim, size, step in zip(self.grid_dims, self.values.shape, voxel_sizes, strict=False)
        }
        self.attrs["affine"] = self.affine.tolist()

    def add_note(self, sentence: str) -> None:
        self.attrs["notes"].append(sentence)

    def as_channels(self, *, colour: bool = False) -> xr.DataArray:
        """Return a field of plain channels. With `colour` they are RGB, and a fourth is a mask."""
        values = self.values
        coords = dict(self.coords)
        if colour and values.shape[-1] == 4:
            coords["mask"] = self.grid_dims, select(values, ..., 3) != 0
            values = select(values, ..., slice(3))
        if colour and values.shape[-1] == 3:
            coords["channel"] = ["r", "g", "b"]
        point_dims = ["channel"] if values.shape[-1] > 1 else []
        values = values if point_dims else select(values, ..., 0)
        attrs = self.attrs | {"point_dims": point_dims}
        return xr.DataArray(values, coords, self.grid_dims + point_dims, name="field", attrs=attrs)

    def as_tensors(self, component_index: Any) -> xr.DataArray:
        """Return a field of tensors. `component_index` says which component each entry is."""
        matrices = components_to_matrices(self.values, component_index)
        return tensor_field(matrices, self.grid_dims, coords=self.coords, attrs=self.attrs)

    def from_six_components(
        self, *, given: str | None, expected: str, in_header: bool
    ) -> xr.DataArray:
        """Return a field of tensors, in the order that `choose_order` finds with these arguments.

        If neither the user nor the header gives an order, six class probabilities stay channels.
        """
        voxels = sample_pixels(self.values)
        if not (given or in_header) and len(voxels) and _are_probabilities(voxels):
            self.add_note("The six values of a voxel add up to 1, so they are read as channels.")
            return self.as_channels()
        order, note = choose_order(
            voxels,
            given=given,
            expected=expected,
            in_header=in_header,
            searched_whole=is_searched_whole(self.values),
        )
        self.attrs["tensor_order"] = order
        self.add_note(note)
        return self.as_tensors(ORDERS[order])

    def from_unknown_components(self, *, given: str | None, expected: str) -> xr.DataArray:
        """Return the field of a file whose header does not say what the components are.

        Six, eight or nine components may be tensors. Any other number are plain channels.
        """
        components = self.values.shape[-1]
        if components == 6 and given != NO_TENSORS:
            return self.from_six_components(given=given, expected=expected, in_header=False)
        if components == 8 and given != NO_TENSORS:
            tensors = camino.tensor_components(self.values)
            if tensors is not None:
                self.values = tensors
                self.add_note(CAMINO_NOTE)
                return self.from_six_components(given=given, expected="upper", in_header=True)
        if components == 9 and given != NO_TENSORS:
            voxels = sample_pixels(self.values)
            if len(voxels) and definite_fraction(voxels.reshape(-1, 3, 3)) >= 0.5:
                self.add_note(
                    "The nine values of a voxel form a symmetric matrix, so they are read as a "
                    "tensor."
                )
                return self.as_tensors(np.arange(9).reshape(3, 3))
            if not len(voxels) and not is_searched_whole(self.values):
                warn(
                    "all voxels in a sample are zero or NaN, so the nine values of a voxel are "
                    "read as channels; if they are tensors, crop the volume to the tissue"
                )
        return self.as_channels()


def _are_probabilities(voxels: NDArray[Any]) -> bool:
    """Return whether voxels of six components are class probabilities rather than tensors."""
    if voxels.min() < 0 or np.abs(voxels.sum(axis=1) - 1).max() > 0.01:
        return False
    # The components of a constant field of tensors can add up to 1 by chance.
    return max(definite_fraction(voxels[:, index]) for index in ORDERS.values()) < 0.5


def nifti_tensor_to_world(affine: NDArray[Any], order: str | None) -> NDArray[Any]:
    """Return the matrix M for which M D Mᵀ is a NIfTI file's tensor D in RAS coordinates.

    NIfTI does not state the frame of its tensors, so M follows the program that writes this
    `order`. MRtrix ("diag") uses world coordinates, and the others use the axes of the grid.
    """
    if order == "diag":
        return np.eye(3)
    directions = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    if order == "upper" and np.linalg.det(directions) > 0:
        # FSL reverses the x axis of a right-handed volume.
        return directions * [-1, 1, 1]
    return directions
