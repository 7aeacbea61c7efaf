"""The small variables of a result of `label`: priors, entropy, and the table of its labels."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.filter.model import Model
from mfdask.jobs.inputs import Input
from mfdask.jobs.variables import as_columns
from mfdask.labelling.passes import Outcome
from mfdask.labelling.regions import FinalState
from mfdask.manifolds import SPD, Manifold
from mfdask.manifolds.base import distance_rows
from mfdask.manifolds.spd import anisotropy
from mfdask.results import LABELS


def columns_of(
    source: Input,
    final: FinalState,
    *,
    outcome: Outcome,
    numbers: NDArray[np.int16],
    pixels: NDArray[np.int64],
    options: Collection[str],
) -> xr.Dataset:
    """Return the variables that are not maps. `numbers` and `pixels` have one entry per label."""
    model = final.model
    values: dict[str, Any] = {
        "priors": model.priors,
        "entropy": outcome.entropy,
        "label_pixels": pixels,
    }
    if model.objective:
        values["objective"] = outcome.objective
    if model.classes is not None:
        values["prior_label"] = numbers[model.classes]
    size, unit = _pixel_size(source)
    if "table" in options:
        values |= {"label_volume": pixels * size, **_means(final)}
    dims = _point_dims(source, model, options)
    coords = {
        dim: source.array[dim].variable
        for dim in dims
        if dim in source.point_dims and dim in source.array.coords
    }
    columns = as_columns(LABELS, values, units={"size": unit}, point_dims=dims)
    return columns.assign_coords({**coords, "label": numbers})


def _point_dims(source: Input, model: Model, options: Collection[str]) -> list[str]:
    """Return the dimensions of one prior."""
    if model.priors.ndim == 1:
        return []
    if source.field.features.transform:
        return ["feature"]
    return [f"{dim}_" if LABELS.reserves(dim, options) else dim for dim in source.point_dims]


def _pixel_size(source: Input) -> tuple[float, str]:
    """Return the area or volume of one pixel and its unit, if all axes share a unit."""
    sizes, units = zip(*source.steps, strict=True)
    if units[0] and len(set(units)) == 1:
        return math.prod(sizes), f"{units[0]}^{len(units)}"
    return 1.0, "pixels"


@dataclass(frozen=True)
class _Measures:
    """A region's points as tangent vectors; for 3 x 3 tensors, after their FA and diffusivity."""

    manifold: Manifold
    bases: NDArray[Any]

    @property
    def tensors(self) -> bool:
        return isinstance(self.manifold, SPD) and self.bases.shape[1:] == (3, 3)

    def __call__(self, points: NDArray[Any], region: int) -> NDArray[Any]:
        vectors = self.manifold.log(points, self.bases[region])
        if not self.tensors:
            return vectors
        diffusivity = np.trace(points, axis1=1, axis2=2, dtype=np.float64) / 3
        return np.column_stack([anisotropy(points), diffusivity, vectors])


def _means(regions: FinalState) -> dict[str, Any]:
    """Return the Riemannian mean of each label's pixels, if the manifold has one."""
    model, manifold = regions.model, regions.model.manifold
    if type(manifold).log is Manifold.log:
        return {}
    bases = model.priors.copy()
    if model.classes is not None:
        bases = bases[np.unique(model.classes, return_index=True)[1]]
    measures = _Measures(manifold, bases)
    extra = 2 * measures.tensors
    for _ in range(8):
        means, before = regions.means(measures, by_class=True), bases.copy()
        for region, (_, mean) in means.items():
            bases[region] = manifold.exp(mean[extra:], bases[region])
        if all(distance_rows(manifold, bases[[n]], before[[n]]).item() < 1e-4 for n in means):
            break
    bases[[n for n in range(len(bases)) if n not in means]] = np.nan
    table: dict[str, Any] = {"label_mean": bases}
    for column, name in enumerate(("label_fa", "label_md")[:extra]):
        table[name] = [means[n][1][column] if n in means else np.nan for n in range(len(bases))]
    return table
