"""The small variables of a result of `label`: priors, entropy, and the table of its labels."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from pandas import MultiIndex

from mfdask.errors import InputError
from mfdask.filter.model import Model
from mfdask.jobs.inputs import Input
from mfdask.labelling.passes import Outcome
from mfdask.labelling.regions import FinalState
from mfdask.manifolds import SPD, Manifold
from mfdask.manifolds.base import distance_rows
from mfdask.manifolds.spd import anisotropy

_TAKEN = {"labels", "priors", "prior", "prior_label", "entropy", "objective", "iteration", "label"}
_TAKEN |= {"label_pixels", "label_volume", "label_mean", "label_fa", "label_md"}


def check_names(source: Input, soft: bool) -> None:
    for name, coord in source.coords.items():
        if not isinstance(coord.dtype, np.dtype) or isinstance(
            source.array.indexes.get(name), MultiIndex
        ):
            raise InputError(
                f"{source.name}: Zarr cannot store the coordinate {name}; reset or drop it"
            )
    if clash := (_TAKEN | ({"state", "state_byte"} if soft else set())) & {
        *source.dims,
        *map(str, source.coords),
    }:
        raise InputError(
            f"{source.name}: a result needs the name {min(clash)!r}; rename that coordinate"
        )


def _point_dims(source: Input, model: Model) -> tuple[list[str], dict[str, Any]]:
    """The dimensions of one prior, and their coordinates."""
    if model.priors.ndim == 1:
        return [], {}
    if source.field.features.transform:
        return ["feature"], {}
    dims = [dim if dim not in _TAKEN else f"{dim}_" for dim in source.point_dims]
    return dims, {dim: source.array[dim].variable for dim in dims if dim in source.array.coords}


def small_variables(
    source: Input, model: Model, outcome: Outcome, numbers: NDArray[np.int16], counts: NDArray[Any]
) -> xr.Dataset:
    dims, coords = _point_dims(source, model)
    variables: dict[str, Any] = {
        "priors": (["prior", *dims], model.priors),
        "entropy": ("iteration", outcome.entropy),
        "label_pixels": ("label", counts),
    }
    if model.objective:
        variables["objective"] = ("iteration", outcome.objective)
    if model.classes is not None:
        variables["prior_label"] = ("prior", numbers[model.classes])
    coords |= {"iteration": np.arange(len(outcome.entropy)) + 1, "label": numbers}
    return xr.Dataset(variables, coords | source.coords)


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


def table_of(source: Input, regions: FinalState, rest: xr.Dataset) -> dict[str, Any]:
    """Each label's volume and, where the manifold has one, the Riemannian mean of its pixels."""
    model, manifold = regions.model, regions.model.manifold
    sizes, units = zip(*source.steps, strict=True)
    unit = f"{units[0]}^{len(units)}" if units[0] and len(set(units)) == 1 else "pixels"
    volume = rest["label_pixels"].values * (1.0 if unit == "pixels" else math.prod(sizes))
    table: dict[str, Any] = {"label_volume": ("label", volume, {"units": unit})}
    if type(manifold).log is Manifold.log:
        return table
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
    table["label_mean"] = (["label", *rest["priors"].dims[1:]], bases)
    for column, name in enumerate(("label_fa", "label_md")[:extra]):
        table[name] = (
            "label",
            [means[n][1][column] if n in means else np.nan for n in range(len(bases))],
        )
    return table
