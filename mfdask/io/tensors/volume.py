"""What NIfTI and NRRD share: a grid placed in the world, and what its components may mean."""

from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grid.spacing import coordinate
from mfdask.io.tensors.components import matrices, sample, tensor_field
from mfdask.io.tensors.order import NO_TENSORS, ORDERS, decide, definite_share


@dataclass
class Volume:
    """`values` has the axes x, (y, (z,)) component. `affine` takes indices to RAS, in `unit`."""

    values: da.Array
    affine: NDArray[Any]
    unit: str | None
    attrs: dict[str, Any]

    def __post_init__(self) -> None:
        if not np.isfinite(self.affine).all() or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise InputError(
                f"the header's voxel axes, {self.affine[:3, :3].T.tolist()}, or its origin are "
                "not usable; the axes must be finite and span a volume"
            )
        self.grid = ["x", "y", "z"][: self.values.ndim - 1]
        spacing = np.linalg.norm(self.affine[:3, :3], axis=0)
        # Distances along the grid's own axes: an oblique grid has no world coordinate per axis.
        self.coords: dict[str, Any] = {
            dim: coordinate(dim, size, step, self.unit)
            for dim, size, step in zip(self.grid, self.values.shape, spacing, strict=False)
        }
        self.attrs["affine"] = self.affine.tolist()

    def note(self, sentence: str) -> None:
        self.attrs["notes"].append(sentence)

    def channels(self, *, colour: bool = False) -> xr.DataArray:
        values, coords = self.values, dict(self.coords)
        if colour and values.shape[-1] == 4:
            values, coords["mask"] = values[..., :3], (self.grid, values[..., 3] != 0)
        if colour and values.shape[-1] == 3:
            coords["channel"] = ["r", "g", "b"]
        point_dims = ["channel"] if values.shape[-1] > 1 else []
        values = values if point_dims else values[..., 0]
        attrs = self.attrs | {"point_dims": point_dims}
        return xr.DataArray(values, coords, self.grid + point_dims, name="field", attrs=attrs)

    def tensors(self, index: Any) -> xr.DataArray:
        return tensor_field(matrices(self.values, index), self.grid, self.coords, self.attrs)

    def six(self, given: str | None, expected: str, *, stated: bool) -> xr.DataArray:
        """Tensors, in the order that the data bears out."""
        rows = sample(self.values)
        if not (given or stated) and len(rows) and _are_probabilities(rows):
            self.note("The six values of a voxel add up to 1: they are read as channels.")
            return self.channels()
        self.attrs["tensor_order"], note = decide(rows, given, expected, stated=stated)
        self.note(note)
        return self.tensors(ORDERS[self.attrs["tensor_order"]])

    def unlabelled(self, given: str | None, expected: str) -> xr.DataArray:
        """The field where the header does not say what the components are."""
        count = self.values.shape[-1]
        if count == 6 and given != NO_TENSORS:
            return self.six(given, expected, stated=False)
        if count == 9 and given != NO_TENSORS:
            rows = sample(self.values)
            if len(rows) and definite_share(rows.reshape(-1, 3, 3)) >= 0.5:
                self.note("The nine values of a voxel form a symmetric matrix: read as a tensor.")
                return self.tensors(np.arange(9).reshape(3, 3))
        return self.channels()


def _are_probabilities(rows: NDArray[Any]) -> bool:
    # Tensors scaled to a sum of 1 would be a strange thing, but a constant one can be so by chance.
    if rows.min() < 0 or np.abs(rows.sum(axis=1) - 1).max() > 0.01:
        return False
    return max(definite_share(rows[:, index]) for index in ORDERS.values()) < 0.5


def nifti_frame(affine: NDArray[Any], order: str | None) -> NDArray[Any]:
    """M such that a NIfTI tensor D is M D M' in RAS, by the habit of who writes that order."""
    if order == "diag":
        return np.eye(3)
    axes = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    # FSL counts x from the other end in a right-handed volume.
    return axes * [-1, 1, 1] if order == "upper" and np.linalg.det(axes) > 0 else axes
