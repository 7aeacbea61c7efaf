"""What is to be drawn: a field, a result or both, on the planes that are shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features import Features
from mfdask.io.label_values import label_values
from mfdask.plot.choose_colouring import colouring_for
from mfdask.plot.colouring import Colouring
from mfdask.plot.cuts import Cut


@dataclass(frozen=True)
class Plane:
    points: NDArray[Any]  # rows, columns, and the axes of a pixel
    inside: NDArray[np.bool_]


@dataclass(frozen=True)
class Scene:
    """Each plane is read once, when a view first needs it."""

    kind: str  # the manifold
    attrs: Mapping[str, Any]  # of the field, as mfdask.io describes them
    cuts: list[Cut]
    field: xr.DataArray | None
    result: xr.Dataset | None
    direction: str = "z"

    @property
    def of_grains(self) -> bool:
        return self.result is not None and self.result.attrs["mfdask"] == "grains"

    @cached_property
    def before(self) -> list[Plane]:
        assert self.field is not None
        planes = []
        for n, cut in enumerate(self.cuts):
            stored, mask = cut.read(self.field), None
            if self.result is not None and not self.of_grains:
                mask = self.regions[n] >= 0
            elif "mask" in self.field.coords:
                mask = cut.read(self.field["mask"])
            features = Features(2, stored.shape[2:], stored.dtype, self.kind == "spd")
            planes.append(Plane(*features(stored, mask)))
        return planes

    @cached_property
    def regions(self) -> list[NDArray[Any]]:
        """Each pixel's grain, or the position of its label along ``label``; -1 for none."""
        assert self.result is not None
        if self.of_grains:
            return [cut.read(self.result["grain_id"]) for cut in self.cuts]
        numbers = self.result["label"].values
        position = np.full(int(numbers.max()) + 2, -1, np.int32)
        position[numbers] = np.arange(len(numbers))
        return [position[cut.read(self.result["labels"])] for cut in self.cuts]

    @cached_property
    def cleaned(self) -> list[NDArray[Any]]:
        assert self.result is not None
        return [cut.read(self.result["orientation"]) for cut in self.cuts]

    @cached_property
    def values(self) -> NDArray[Any] | None:
        """Each label's prior as a value of the field, if it is one."""
        assert self.result is not None
        if self.kind not in ("euclidean", "cielab", "spd", "orientation"):
            return None
        return label_values(self.result)

    @cached_property
    def colouring(self) -> Colouring:
        sample: NDArray[Any]
        if self.kind == "orientation":
            sample, dtype = np.empty((0, 5)), np.dtype("f4")
        elif self.field is not None:
            parts = [plane.points[plane.inside] for plane in self.before]
            sample, dtype = np.concatenate(parts), self.field.dtype
            if not len(sample):
                sample = self.before[0].points[0]
        else:
            assert self.result is not None
            sample = np.zeros(1) if self.values is None else self.values
            dtype = np.dtype(self.result.attrs["input_dtype"])
        return colouring_for(self.kind, self.attrs, sample, dtype, self.direction)
