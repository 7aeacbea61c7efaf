"""Writing the table of labels and the table of objects as CSV."""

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
from mfdask.io.label_values import divisors_of
from mfdask.io.results import stack_dims
from mfdask.io.table_arrays import ROWS_PER_CHUNK
from mfdask.io.tables import component_columns, write_csv, write_long_csv
from mfdask.labelling.records import TENSOR_MEASURES


def write_labels(result: xr.Dataset, path: Path, *, by_slice: bool = True) -> None:
    write_csv(path, label_columns(result, by_slice=by_slice))


def label_columns(result: xr.Dataset, *, by_slice: bool = True) -> dict[str, Any]:
    """Return a table with a row for each label, or in a stack for each slice and label."""
    if "label_volume" not in result:
        raise InputError("this result has no table; run mfdask label again with --table")
    # Earlier releases measured only all slices together.
    by_slice &= "slice_volume" in result and ("slice_mean" in result or "label_mean" not in result)
    prefix, each = ("slice", stack_dims(result)) if by_slice else ("label", [])
    manifold, numbers = result.attrs["manifold"], result["label"].values
    *slices, labels = np.indices(result[f"{prefix}_pixels"].shape).reshape(len(each) + 1, -1)
    places = {
        dim: _numbers_or_texts(result.get_index(dim))[indices]
        for dim, indices in zip(each, slices, strict=True)
    }
    columns: dict[str, Any] = {"label": numbers[labels]}

    def values(name: str) -> NDArray[Any]:
        array = result.variables[f"{prefix}_{name}"].compute(scheduler=dask.get).values
        return array.reshape(len(labels), *array.shape[len(each) + 1 :])

    unit = result["label_volume"].attrs["units"]
    columns |= {"pixels": values("pixels"), f"volume ({unit})": values("volume")}
    measures = [*TENSOR_MEASURES, *(f"{name}_sd" for name in TENSOR_MEASURES)]
    columns |= {name: values(name) for name in measures if f"{prefix}_{name}" in result}
    if "label_mean" in result:
        dims = result["label_mean"].dims[1:]
        coords = {dim: result.variables[dim] for dim in dims if dim in result.coords}
        points = xr.DataArray(values("mean"), coords, ("label", *dims))
        means = component_columns(points, manifold, prefix="mean_")
        if manifold in ("euclidean", "cielab"):
            # The means of an integer image are given in its own range, such as 0 to 255.
            divisors = np.broadcast_to(divisors_of(result.attrs), len(means))
            means = {name: means[name] * each for name, each in zip(means, divisors, strict=True)}
        columns |= means
    # Label images keep 0 for the background. Drawn classes keep the numbers they were drawn with.
    columns["image_value"] = columns["label"] + ("prior_label" not in result)
    if names := result.attrs.get("class_names"):
        columns["name"] = np.array(names)[labels]
    return _after_slices(places, columns)


def _after_slices(places: Mapping[str, Any], columns: dict[str, Any]) -> dict[str, Any]:
    """Put a column for each dimension of a stack first. A title that is taken gets underscores."""
    titles: list[str] = []
    for title in places:
        while title in columns or title in titles:
            title += "_"
        titles.append(title)
    return dict(zip(titles, places.values(), strict=True)) | columns


def write_objects(result: xr.Dataset, path: Path) -> None:
    """Write a table with one row for each object."""
    if "object_label" not in result:
        raise InputError("this result has no objects; run mfdask label again with --objects")
    variables = {
        str(n): each.variable for n, each in result.items() if each.dims[:1] == ("object",)
    }
    variables["object"] = xr.Variable(
        "object", da.arange(result.sizes["object"], chunks=ROWS_PER_CHUNK)
    )
    each = stack_dims(result)
    columns_of = partial(
        _object_columns,
        dims=[str(dim) for dim in result["axis"].values],
        slice_names={dim: _numbers_or_texts(result.get_index(dim)) for dim in each},
        unit=result["object_size"].attrs["units"],
    )
    write_long_csv(path, variables, columns_of)


def _numbers_or_texts(index: Any) -> NDArray[Any]:
    return np.asarray(index if index.dtype.kind in "iuf" else index.astype(str))


def _object_columns(
    rows: dict[str, NDArray[Any]], *, dims: list[str], slice_names: Mapping[str, Any], unit: str
) -> dict[str, Any]:
    places = {
        dim: names[rows["object_start"][:, dims.index(dim)]] for dim, names in slice_names.items()
    }
    columns = {"label": rows["object_label"], "pixels": rows["object_pixels"]}
    columns[f"size ({unit})"] = rows["object_size"]
    for name in ("centroid", "start", "stop"):
        values = zip(dims, rows[f"object_{name}"].T, strict=True)
        columns |= {f"{name}_{dim}": column for dim, column in values if dim not in slice_names}
    return {"object": rows["object"]} | _after_slices(places, columns)
