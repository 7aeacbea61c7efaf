"""The scene: the field or result that is drawn, and its values on the slices that are shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features import TENSOR_MANIFOLDS, Features
from mfdask.io.export.staging import lazy_values
from mfdask.io.label_values import label_values
from mfdask.io.nodata import nodata_of
from mfdask.plot.boundaries import BoundaryMaps
from mfdask.plot.boundary_totals import BoundaryTotals
from mfdask.plot.choose_colouring import colouring_for
from mfdask.plot.colouring import Colouring
from mfdask.plot.grain_sizes import GrainSizes
from mfdask.plot.orientations import declared_phases
from mfdask.plot.point_sample import sample_points
from mfdask.plot.slices import GridSlice
from mfdask.results import KEPT

# The columns that show the microstructure as a grey image, with the preferred one first.
CONTRASTS = {"bc": "band contrast", "iq": "image quality"}


@dataclass(frozen=True)
class InputSlice:
    """The field on one slice."""

    points: NDArray[Any]  # (rows, columns, *point)
    inside: NDArray[np.bool_]  # which pixels are in the domain


@dataclass(frozen=True)
class Scene:
    """A field, a result, or a result together with its input.

    The lists below have an entry for each slice. They are read once, when a view first needs them.
    """

    kind: str  # the name of the manifold
    attrs: Mapping[str, Any]  # the field's attributes, which mfdask.io describes
    slices: list[GridSlice]
    field: xr.DataArray | None
    result: xr.Dataset | None
    direction: str = "z"  # the specimen direction for inverse pole figure colours

    @property
    def has_grains(self) -> bool:
        return self.result is not None and self.result.attrs["mfdask"] == "grains"

    @property
    def is_volume(self) -> bool:
        """Whether the result has more than one pixel along each of three axes."""
        return self.result is not None and sum(n > 1 for n in self.result.attrs["shape"]) == 3

    @property
    def contrast(self) -> str | None:
        """The name of the field's column of band contrast or image quality, if it has one."""
        if self.field is None or self.kind != "orientation":
            return None
        grid, coords = set(self.field.dims[:-1]), self.field.coords
        return next((n for n in CONTRASTS if n in coords and set(coords[n].dims) == grid), None)

    @cached_property
    def input_slices(self) -> list[InputSlice]:
        """The field's points, scaled as the filter scales them."""
        assert self.field is not None
        input_slices = []
        for n, grid_slice in enumerate(self.slices):
            stored = grid_slice.read(self.field)
            mask = None
            if self.result is not None and not self.has_grains:
                mask = self.regions[n] >= 0
            elif "mask" in self.field.coords:
                mask = grid_slice.read(self.field["mask"])
            features = Features(
                2,
                stored.shape[2:],
                stored.dtype,
                zero_is_outside=self.kind in TENSOR_MANIFOLDS,
                nodata=nodata_of(self.field),
            )
            points, inside = features(stored, mask)
            input_slices.append(InputSlice(points, inside))
        return input_slices

    @cached_property
    def regions(self) -> list[NDArray[Any]]:
        """Each pixel's grain, or the position of its label along ``label``. It is -1 for none."""
        assert self.result is not None
        if self.has_grains:
            return [each.read(self.result["grain_id"]) for each in self.slices]
        numbers = self.result["label"].values
        # The spare last entry is the one that the label -1 takes.
        position = np.full(int(numbers.max()) + 2, -1, np.int32)
        position[numbers] = np.arange(len(numbers))
        return [position[each.read(self.result["labels"])] for each in self.slices]

    @cached_property
    def cleaned_orientations(self) -> list[NDArray[Any]]:
        assert self.result is not None
        return [each.read(self.result["orientation"]) for each in self.slices]

    @cached_property
    def grain_sizes(self) -> GrainSizes:
        assert self.result is not None
        return GrainSizes.of(self.result)

    @cached_property
    def boundary_totals(self) -> BoundaryTotals:
        assert self.result is not None
        return BoundaryTotals.of(self.result, len(declared_phases(self.attrs)))

    @cached_property
    def boundary_maps(self) -> BoundaryMaps:
        assert self.result is not None
        return BoundaryMaps.of(self.result, self.slices, self.regions, totals=self.boundary_totals)

    def sample_of_orientations(self) -> NDArray[Any]:
        """Return some points of the whole grid. Of grains, only kept points are taken."""
        if self.result is not None and self.has_grains:
            points, wanted = self.result["orientation"], self.result["status"].variable == KEPT
            return sample_points(lazy_values(points), lazy_values(wanted))
        assert self.field is not None
        mask = None
        if "mask" in self.field.coords:
            sizes = {dim: self.field.sizes[dim] for dim in self.field.dims[:-1]}
            mask = lazy_values(self.field["mask"].variable.set_dims(sizes).astype(bool))
        return sample_points(lazy_values(self.field), mask)

    @cached_property
    def label_values(self) -> NDArray[Any] | None:
        """Each label's prior as a value of the field, or None if priors are not such values."""
        assert self.result is not None
        if self.kind not in ("euclidean", "cielab", "orientation", *TENSOR_MANIFOLDS):
            return None
        values = label_values(self.result)
        return values[:, None] * np.eye(values.shape[1]) if self.kind == "eigenvalues" else values

    @cached_property
    def colouring(self) -> Colouring:
        """The colouring of the field. If the field is not at hand, the priors decide its range."""
        sample: NDArray[Any]
        dtype: np.dtype[Any]
        if self.kind == "orientation":
            sample = np.empty((0, 5))
            dtype = np.dtype("f4")
        elif self.field is not None:
            sample = np.concatenate([each.points[each.inside] for each in self.input_slices])
            if not len(sample):
                sample = self.input_slices[0].points[0]
            dtype = self.field.dtype
        else:
            assert self.result is not None
            sample = np.zeros(1) if self.label_values is None else self.label_values
            dtype = np.dtype(self.result.attrs["input_dtype"])
        return colouring_for(self.kind, self.attrs, sample, dtype=dtype, direction=self.direction)
