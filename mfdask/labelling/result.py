"""The small variables of a result of `label`: its priors, its entropy and its table of labels."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features.tensors import TensorPart
from mfdask.grid.boxes import Shape
from mfdask.grid.spacing import pixel_size
from mfdask.jobs.inputs import Input
from mfdask.jobs.variables import as_columns
from mfdask.labelling.final_state import FinalState
from mfdask.labelling.fitted import Priors
from mfdask.labelling.history import History
from mfdask.labelling.records import LABELS, TENSOR_MEASURES
from mfdask.manifolds import SPD, Manifold
from mfdask.manifolds.base import distance_rows
from mfdask.manifolds.spd import Hermitian, anisotropy, complex_form
from mfdask.manifolds.spd_rotations import spectra


def columns_of(
    source: Input,
    final: FinalState,
    priors: Priors,
    *,
    history: History,
    pixels: NDArray[np.int64],
    options: Collection[str],
) -> xr.Dataset:
    """Return the variables that are not maps. `pixels` has the shape (*stack, labels)."""
    totals = pixels.reshape(-1, pixels.shape[-1]).sum(axis=0)
    values: dict[str, Any] = {"entropy": history.entropy, "label_pixels": totals}
    if final.model.objective:
        values["objective"] = history.objective
    size, unit = pixel_size(source.array, source.slice_dims)
    if "table" in options:
        values["label_volume"] = totals * size
        # A stack is measured as a whole, and then slice by slice.
        for prefix, shape in {"label": totals.shape, "slice": pixels.shape}.items():
            if prefix == "label" or source.each:
                found = _label_means(final, priors, shape) | _diffusion_columns(final, shape)
                values |= {f"{prefix}_{name}": column for name, column in found.items()}
    if source.each:
        values |= {
            "slice_pixels": pixels,
            "slice_volume": pixels * size,
            "slice_iterations": history.iterations,
            "slice_entropy": history.slice_entropy,
            "slice_stop_reason": history.reasons,
        }
    columns = model_columns(source, priors, options=options, more=values, unit=unit)
    return columns.assign_coords(axis=source.dims) if "objects" in options else columns


def model_columns(
    source: Input,
    priors: Priors,
    *,
    options: Collection[str],
    more: Mapping[str, Any],
    unit: str = "",
) -> xr.Dataset:
    """Return the variables that hold the priors and all that was fitted to them, and `more`."""
    values: dict[str, Any] = {"priors": priors.values, **more, **priors.scoring_arrays}
    if priors.classes is not None:
        values["prior_label"] = priors.labels[priors.classes]
    if shapes := priors.shapes:
        values |= {"shape_origin": shapes.origin.ravel(), "shape_basis": shapes.basis}
        if shapes.whitening is not None:
            values["shape_whitening"] = shapes.whitening
    if isinstance(source.field.manifold, Hermitian):
        values |= {
            n: complex_form(values[n])
            for n in ("priors", "label_mean", "slice_mean")
            if n in values
        }
    dims = _point_dims(source, priors, options)
    coords = {
        dim: source.array[dim].variable
        for dim in dims
        if dim in source.point_dims and dim in source.array.coords
    }
    columns = as_columns(LABELS, values, units={"size": unit}, point_dims=dims, each=source.each)
    return columns.assign_coords({**coords, "label": priors.labels})


def _point_dims(source: Input, priors: Priors, options: Collection[str]) -> list[str]:
    """Return the dimensions of one prior. A name that the result itself uses gets an underscore."""
    if priors.values.ndim == 1:
        return []
    if source.field.features.transform and not isinstance(source.field.manifold, Hermitian):
        return ["feature"]
    return [f"{dim}_" if LABELS.reserves(dim, options) else dim for dim in source.point_dims]


@dataclass(frozen=True)
class _Tangent:
    """A measure that gives each point's tangent vector at the current mean of its label."""

    manifold: Manifold
    centres: NDArray[Any]

    def __call__(self, points: NDArray[Any], region: int) -> NDArray[Any]:
        return self.manifold.log(points, self.centres[region])


def _by_region(final: FinalState, shape: Shape, first: NDArray[Any]) -> NDArray[Any]:
    """Return a row for each region of `FinalState.means`. Each slice starts as `first`."""
    rows = np.full((math.prod(shape[:-1]), final.model.n_labels, *first.shape[1:]), np.nan)
    rows[:, : shape[-1]] = first
    return rows.reshape(-1, *first.shape[1:])


def _by_label(final: FinalState, shape: Shape, rows: NDArray[Any]) -> NDArray[Any]:
    """Return the rows of `_by_region` in this shape: (labels,) or (*stack, labels)."""
    by_slice = rows.reshape(-1, final.model.n_labels, *rows.shape[1:])
    return by_slice[:, : shape[-1]].reshape(*shape, *rows.shape[1:])


def _label_means(final: FinalState, priors: Priors, shape: Shape) -> dict[str, Any]:
    """Return the Riemannian mean of each label's pixels, if the manifold has `log` and `exp`.

    Each mean starts at its label's first prior, and moves by the mean tangent vector until it
    settles. A label without valid pixels gets NaN.
    """
    manifold = final.field.manifold
    if type(manifold).log is Manifold.log:
        return {}
    centres = priors.values.copy()
    if priors.classes is not None:
        centres = centres[np.unique(priors.classes, return_index=True)[1]]
    centres = _by_region(final, shape, centres)
    # The measure shares this array, and so follows the centres as they move.
    measure = _Tangent(manifold, centres)
    for _ in range(8):
        means = final.means(measure, by_class=True, by_slice=len(shape) > 1)
        before = centres.copy()
        for region, (_, mean) in means.items():
            centres[region] = manifold.exp(mean, centres[region])
        if all(distance_rows(manifold, centres[[n]], before[[n]]).item() < 1e-4 for n in means):
            break
    centres[[n for n in range(len(centres)) if n not in means]] = np.nan
    return {"mean": _by_label(final, shape, centres)}


def _diffusion_moments(tensors: NDArray[Any], region: int) -> NDArray[Any]:
    """Return the `TENSOR_MEASURES` of each tensor, and then their squares in two parts.

    Regions are summed in float32. Two parts hold a square exactly, so a small spread is not lost.
    """
    mean = np.trace(tensors, axis1=1, axis2=2, dtype=np.float64) / 3
    values = np.exp(spectra(tensors)[0])
    measures = [anisotropy(tensors), mean, values[:, 0], (values[:, 1] + values[:, 2]) / 2]
    with np.errstate(over="ignore", invalid="ignore"):
        single = np.column_stack(measures).astype(np.float32)
        squares = np.square(single, dtype=np.float64)
        rounded = squares.astype(np.float32)
        return np.nan_to_num(np.column_stack([single, rounded, squares - rounded]))


def _diffusion_columns(final: FinalState, shape: Shape) -> dict[str, Any]:
    """Return each label's `TENSOR_MEASURES` with their spread, if the input holds 3×3 tensors."""
    field = final.field
    if isinstance(field.features.transform, TensorPart):
        field = replace(field, features=replace(field.features, transform=None), manifold=SPD())
    if not isinstance(field.manifold, SPD) or field.features.point_shape != (3, 3):
        return {}
    means = _by_region(final, shape, np.full((1, len(TENSOR_MEASURES)), np.nan))
    deviations, of_tensors = means.copy(), replace(final, field=field)
    moments = of_tensors.means(_diffusion_moments, by_class=True, by_slice=len(shape) > 1)
    for region, (voxels, row) in moments.items():
        means[region], squares, rest = row.reshape(3, -1)
        if voxels > 1:
            variances = np.maximum(squares - means[region] ** 2 + rest, 0)
            deviations[region] = np.sqrt(variances * voxels / (voxels - 1))
    return {
        f"{name}{suffix}": _by_label(final, shape, column)
        for suffix, table in (("", means), ("_sd", deviations))
        for name, column in zip(TENSOR_MEASURES, table.T, strict=True)
    }
