"""The small variables of a result of `label`: its priors, its entropy and its table of labels."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.filter.model import Model
from mfdask.grid.spacing import pixel_size
from mfdask.jobs.inputs import Input
from mfdask.jobs.variables import as_columns
from mfdask.labelling.final_state import FinalState
from mfdask.labelling.history import History
from mfdask.manifolds import SPD, Manifold
from mfdask.manifolds.base import distance_rows
from mfdask.manifolds.spd import Hermitian, anisotropy, complex_form
from mfdask.results import LABELS


def columns_of(
    source: Input,
    final: FinalState,
    *,
    history: History,
    numbers: NDArray[np.int16],
    pixels: NDArray[np.int64],
    options: Collection[str],
) -> xr.Dataset:
    """Return the variables that are not maps. `pixels` has the shape (*stack, labels)."""
    model = final.model
    totals = pixels.reshape(-1, len(numbers)).sum(axis=0)
    values: dict[str, Any] = {
        "priors": model.priors,
        "entropy": history.entropy,
        "label_pixels": totals,
    }
    if model.objective:
        values["objective"] = history.objective
    if model.classes is not None:
        values["prior_label"] = numbers[model.classes]
    size, unit = pixel_size(source.array, source.slice_dims)
    if "table" in options:
        values |= {"label_volume": totals * size, **_label_means(final)}
    if source.each:
        values |= {
            "slice_pixels": pixels,
            "slice_volume": pixels * size,
            "slice_iterations": history.iterations,
            "slice_entropy": history.slice_entropy,
            "slice_stop_reason": history.reasons,
        }
    if model.shapes is not None:
        values |= {"shape_origin": model.shapes.origin.ravel(), "shape_basis": model.shapes.basis}
        if model.shapes.whitening is not None:
            values["shape_whitening"] = model.shapes.whitening
    if isinstance(model.manifold, Hermitian):
        values |= {n: complex_form(values[n]) for n in ("priors", "label_mean") if n in values}
    dims = _point_dims(source, model, options)
    coords = {
        dim: source.array[dim].variable
        for dim in dims
        if dim in source.point_dims and dim in source.array.coords
    }
    columns = as_columns(LABELS, values, units={"size": unit}, point_dims=dims, each=source.each)
    if "objects" in options:
        coords["axis"] = xr.Variable("axis", source.dims)
    return columns.assign_coords({**coords, "label": numbers})


def _point_dims(source: Input, model: Model, options: Collection[str]) -> list[str]:
    """Return the dimensions of one prior. A name that the result itself uses gets an underscore."""
    if model.priors.ndim == 1:
        return []
    if source.field.features.transform and not isinstance(model.manifold, Hermitian):
        return ["feature"]
    return [f"{dim}_" if LABELS.reserves(dim, options) else dim for dim in source.point_dims]


@dataclass(frozen=True)
class _TableMeasure:
    """A measure that gives each point's tangent vector at the current mean of its label.

    For 3×3 tensors, the fractional anisotropy and the mean diffusivity come before the vector.
    """

    manifold: Manifold
    centres: NDArray[Any]

    @property
    def scalar_names(self) -> tuple[str, ...]:
        """The variables of the result that the columns before the tangent vector are for."""
        is_diffusion = isinstance(self.manifold, SPD) and self.centres.shape[1:] == (3, 3)
        return ("label_fa", "label_md") if is_diffusion else ()

    def __call__(self, points: NDArray[Any], region: int) -> NDArray[Any]:
        vectors = self.manifold.log(points, self.centres[region])
        if not self.scalar_names:
            return vectors
        diffusivity = np.trace(points, axis1=1, axis2=2, dtype=np.float64) / 3
        return np.column_stack([anisotropy(points), diffusivity, vectors])


def _label_means(final: FinalState) -> dict[str, Any]:
    """Return the Riemannian mean of each label's pixels, if the manifold has `log` and `exp`.

    Each mean starts at its label's first prior, and moves by the mean tangent vector until it
    settles. A label without valid pixels gets NaN.
    """
    model, manifold = final.model, final.model.manifold
    if type(manifold).log is Manifold.log:
        return {}
    centres = model.priors.copy()
    if model.classes is not None:
        centres = centres[np.unique(model.classes, return_index=True)[1]]
    # The measure shares this array, and so follows the centres as they move.
    measure = _TableMeasure(manifold, centres)
    for _ in range(8):
        means = final.means(measure, by_class=True)
        before = centres.copy()
        for region, (_, mean) in means.items():
            centres[region] = manifold.exp(mean[len(measure.scalar_names) :], centres[region])
        if all(distance_rows(manifold, centres[[n]], before[[n]]).item() < 1e-4 for n in means):
            break
    centres[[n for n in range(len(centres)) if n not in means]] = np.nan
    table: dict[str, Any] = {"label_mean": centres}
    for column, name in enumerate(measure.scalar_names):
        table[name] = [means[n][1][column] if n in means else np.nan for n in range(len(centres))]
    return table
