"""What is written and said of a result of `label`."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.features import SCORE_MANIFOLDS
from mfdask.io import outputs
from mfdask.io.label_values import divisors_of, label_values
from mfdask.io.nodata import nodata_of
from mfdask.io.results import to_json
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.exporting import Exports, Writer, input_attrs
from mfdask.labelling.options import LabelOptions
from mfdask.labelling.pooling import TILE
from mfdask.labelling.records import TENSOR_MEASURES


class LabelExports(Exports):
    options_type = LabelOptions

    def tables(self) -> dict[str, Writer]:
        from mfdask.labelling import csv_tables

        return {
            "table": csv_tables.write_labels,
            "totals": partial(csv_tables.write_labels, by_slice=False),
            "objects": csv_tables.write_objects,
        }

    def rows(self, result: xr.Dataset) -> dict[str, Any]:
        from mfdask.labelling import csv_tables

        return csv_tables.label_columns(result)

    def writers(self, path: Path) -> dict[str, Writer]:
        from mfdask.io.tables import write_priors

        return super().writers(path) | {"priors": write_priors}

    def labels(self, result: xr.Dataset, path: Path) -> tuple[xr.DataArray, dict[str, Any]]:
        from mfdask.plot.palette import label_colours

        labels = result["labels"]
        legend: dict[str, Any] = {"colours": label_colours(result)}
        if "prior_label" not in result:
            return labels, legend | {"names": [f"label {n}" for n in range(result.sizes["label"])]}
        numbers = result["label"].values.tolist()
        legend["names"] = result.attrs.get("class_names") or [f"class {n}" for n in numbers]
        if outputs.keeps_signed_labels(path):
            return labels, legend
        # The writer takes each class's position in `numbers`, and not the number itself.
        positions = _look_up(labels, result, np.arange(len(numbers), dtype="i2"), outside=-1)
        return labels.copy(data=positions), legend | {"numbers": numbers}

    def field(self, result: xr.Dataset) -> xr.DataArray:
        """Replace each pixel by its prior."""
        attrs, kind = input_attrs(result), result.attrs["manifold"]
        if kind in ("eigenvalues", "axis", "texture", *SCORE_MANIFOLDS):
            raise InputError(
                f"with the manifold {kind}, the priors are not values of the input, so there is no "
                "such field; use the labels instead"
            )
        labels = result["labels"]
        dtype = np.dtype(result.attrs["input_dtype"])
        priors = label_values(result) * divisors_of(result.attrs)
        if dtype.kind in "iu":
            priors = np.clip(np.rint(priors), np.iinfo(dtype).min, np.iinfo(dtype).max)
        elif dtype.kind == "b":
            dtype = np.dtype(np.float32)
        outside = np.nan if dtype.kind == "f" and kind != "spd" else 0
        stored = xr.DataArray(np.zeros((), dtype), attrs=result.attrs["input_attrs"])
        if (nodata := nodata_of(stored)) is not None:
            outside = nodata if dtype.kind in "iu" else outside
            attrs["nodata"] = to_json(outside)
        values = _look_up(labels, result, priors.astype(dtype), outside=outside)
        coords: dict[Any, Any] = dict(labels.coords)
        if result.attrs["masked"]:
            coords["mask"] = labels.variable >= 0
        coords |= {dim: result[dim].variable for dim in attrs["point_dims"] if dim in result.coords}
        if kind == "orientation":
            attrs |= {"manifold": kind, "manifold_settings": result.attrs["manifold_settings"]}
        dims = (*labels.dims, *attrs["point_dims"])
        return xr.DataArray(values, coords, dims, name="field", attrs=attrs)

    def summary(self, result: xr.Dataset) -> dict[str, Any]:
        # If no scheduler were given, xarray would import distributed to look for a client.
        small = [name for name in result if result[name].dims in (("label",), ("iteration",))]
        result = result.assign(result[small].compute(scheduler=dask.get))
        attrs, facts = result.attrs, super().summary(result)
        if attrs.get("each"):
            facts["each"] = attrs["each"]
        facts["priors"] = result.sizes["prior"]
        facts["labels_used"] = int((result["label_pixels"].values > 0).sum())
        if "object_count" in attrs:
            facts["objects"] = attrs["object_count"]
        facts |= {key: attrs[key] for key in ("iterations", "converged", "stop_reason")}
        facts["entropy"] = float(result["entropy"].values[-1])
        if "label_volume" in result:
            facts["table"] = _label_rows(result)
        return facts


class ModelExports(Exports):
    options_type = LabelOptions
    endings: Mapping[str, tuple[str, ...]] = {}

    def usual_part(self, path: Path) -> str:
        return "priors"

    def writers(self, path: Path) -> dict[str, Writer]:
        from mfdask.io.tables import write_priors

        return {"priors": write_priors}

    def labels(self, result: xr.Dataset, path: Path) -> tuple[xr.DataArray, dict[str, Any]]:
        raise InputError("a model has no labels; give it to label as --priors")

    def summary(self, result: xr.Dataset) -> dict[str, Any]:
        facts = {key: result.attrs[key] for key in ("input", "manifold", "shape")}
        if facts["input"] is None and result.attrs.get("each") == [TILE]:
            # A model of several files was made from a stack of their tiles, and has no grid.
            facts["tiles"] = facts.pop("shape")[0]
        return facts | {"priors": result.sizes["prior"], "classes": result.sizes["label"]}


def _label_rows(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return a row of the table for each label. NaN becomes None, because JSON has no NaN."""
    rows = [{"label": number} for number in result["label"].values.tolist()]
    for name in ("pixels", "volume", *TENSOR_MEASURES):
        if f"label_{name}" in result:
            for row, value in zip(rows, result[f"label_{name}"].values.tolist(), strict=True):
                row[name] = None if math.isnan(value) else value
    return rows


def _look_up(
    labels: xr.DataArray, result: xr.Dataset, rows: NDArray[Any], *, outside: Any
) -> da.Array:
    """Replace each pixel's label by that label's entry in `rows`, and the label -1 by `outside`."""
    numbers = result["label"].values
    # The table has one row too many, which the label -1 selects.
    table = np.full((numbers.max() + 2, *rows.shape[1:]), outside, rows.dtype)
    table[numbers] = rows
    values = as_dask(labels, labels.ndim)
    new_axes = list(range(values.ndim, values.ndim + rows.ndim - 1))
    chunks = (*values.chunks, *((n,) for n in rows.shape[1:]))
    return da.map_blocks(
        _take, values, table=table, new_axis=new_axes, chunks=chunks, dtype=rows.dtype
    )


def _take(labels: NDArray[Any], table: NDArray[Any]) -> NDArray[Any]:
    return np.asarray(table[labels])
