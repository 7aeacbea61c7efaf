"""Writing one part of a result in another format than Zarr."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, unknown_choice
from mfdask.features import SCORE_MANIFOLDS
from mfdask.io import export as formats
from mfdask.io import netcdf_files, outputs
from mfdask.io.arrays.channels import DIVIDED_BY
from mfdask.io.label_values import divisors_of, label_values
from mfdask.io.nodata import nodata_of, without_nodata
from mfdask.io.results import stack_dims, to_json
from mfdask.jobs.arrays import as_dask
from mfdask.jobs.quality_columns import with_qualities
from mfdask.results import GRAINS, KINDS, Map, ResultKind
from mfdask.storage import Location
from mfdask.storage.sharing import on_driver_unless_shared


def export(
    result: xr.Dataset, path: Path, what: str | None = None, *, ome_version: str | None = None
) -> None:
    """Write one part of a result. The extension chooses the format, and by default the part."""
    if netcdf_files.is_netcdf(path) and (what or "").lower() != "field":
        if what:
            raise InputError(f"netCDF gets a whole result or its field; leave out --what {what}")
        netcdf_files.write(result.assign_attrs(contents=sorted(map(str, result.variables))), path)
        return
    sources = [result.encoding.get("source")]
    if result.attrs["mfdask"] == "grains" and outputs.usual_part(path, "grains") == "field":
        sources.append(result.attrs["input"])
    with workers_for_export(path, *sources):
        _export(result, path, what, ome_version=ome_version)


def workers_for_export(path: Path, *sources: str | None) -> AbstractContextManager[None]:
    """Let the workers write `path` from these files or stores, if they can see them all."""
    locations = [Location.of(source) for source in sources if source]
    files = [location.path for location in locations if location.is_local]
    return on_driver_unless_shared([path.parent, *files])


def _export(result: xr.Dataset, path: Path, what: str | None, *, ome_version: str | None) -> None:
    from mfdask.io import tables

    kind = KINDS[result.attrs["mfdask"]]
    usual = outputs.usual_part(path, kind.name)
    parts: dict[str, Callable[[xr.Dataset, Path], Any]] = {
        "labels": partial(_write_labels, ome_version=ome_version),
        "field": lambda result, path: outputs.write_field(field_of(result), path),
        "priors": tables.write_priors,
        "table": tables.write_labels,
    }
    if kind.name == "labels":
        parts["objects"] = tables.write_objects
    if kind.name == "grains":
        from mfdask.io import grain_tables
        from mfdask.io.export import geojson

        parts |= {"table": grain_tables.write_grains, "neighbors": grain_tables.write_neighbors}
        parts["boundaries"] = geojson.write_boundaries
        if usual == "field":
            parts["field"] = _write_cleaned_map
    for record in kind.maps:
        if record.name in result and not record.point_sizes:
            parts.setdefault(record.name, partial(_write_map, record))
    what = (what or usual).lower().replace("neighbours", "neighbors")
    if what == "boundaries" and kind.name != "grains":
        raise InputError("boundaries are written only for a result of grains; write the labels")
    if what not in parts:
        raise unknown_choice("part of this result", what, parts)
    if what in ("table", "objects", "neighbors") and usual != "table":
        raise InputError("a table is written as .csv; give an output with that extension")
    if (what == "boundaries") != (usual == "boundaries"):
        raise InputError("the boundaries, and only they, are written as .geojson")
    parts[what](result, path)


def maps_beside_field(kind: ResultKind, path: Path) -> list[str]:
    """Return the maps of a result of `grains` that a file holds along with the cleaned map."""
    if not outputs.holds_all_maps(path):
        return [kind.ids]
    return [kind.ids, *(each.name for each in kind.maps if each.is_view and not each.coordinate_of)]


def _write_cleaned_map(result: xr.Dataset, path: Path) -> None:
    """Write the cleaned map, with its grains and the quality columns of the input."""
    names = [name for name in maps_beside_field(GRAINS, path) if name in result]
    field = field_of(with_qualities(result)).assign_coords({n: result[n].variable for n in names})
    outputs.write_field(field, path, grain_orientations=result.variables["grain_orientation"])


def _input_attrs(result: xr.Dataset) -> dict[str, Any]:
    """Return the input's attributes for other values on its grid, and the dimensions of `each`."""
    attrs = without_nodata(result.attrs["input_attrs"])
    attrs.pop(DIVIDED_BY, None)
    return attrs | ({"each": each} if (each := stack_dims(result)) else {})


def _write_map(record: Map, result: xr.Dataset, path: Path) -> None:
    """Write the values of a map as they are, at the input's position in space."""
    values = result[record.name].astype(np.uint8 if record.dtype == "bool" else record.dtype)
    attrs = _input_attrs(result) | {"point_dims": [], "manifold": "euclidean"}
    if "nodata" in result[record.name].attrs:
        attrs["nodata"] = record.fill
    outputs.write_field(values.drop_attrs(deep=False).assign_attrs(attrs), path)


def _write_labels(result: xr.Dataset, path: Path, ome_version: str | None) -> None:
    """Write the labels or the grain ids, with a name and a colour for each."""
    from mfdask.io.export.legend import NumberedLabels
    from mfdask.plot.palette import distinct_colours, label_colours

    kind = KINDS[result.attrs["mfdask"]]
    labels = result[kind.ids]
    numbers = None
    names: list[str] | NumberedLabels
    if kind.name == "grains":
        names = NumberedLabels(result.sizes["grain"], "grain", distinct_colours)
    elif "prior_label" in result:
        numbers = result["label"].values.tolist()
        names = result.attrs.get("class_names") or [f"class {number}" for number in numbers]
        if outputs.keeps_signed_labels(path):
            numbers = None
        else:
            # The writer takes each class's position in `numbers`, and not the number itself.
            positions = np.arange(result.sizes["label"], dtype="i2")
            labels = labels.copy(data=_look_up(labels, result, positions, outside=-1))
    else:
        names = [f"label {n}" for n in range(result.sizes["label"])]
    attrs = _input_attrs(result)
    colours = None if kind.name == "grains" else label_colours(result)
    formats.write_labels(
        labels,
        path,
        source_attrs=attrs,
        colours=colours,
        names=names,
        numbers=numbers,
        ome_version=ome_version,
    )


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


def check_is_result(dataset: xr.Dataset) -> None:
    if dataset.attrs.get("mfdask") not in KINDS:
        raise InputError("this Dataset holds no result of mfdask, or it has lost its attributes")


def field_of(result: xr.Dataset) -> xr.DataArray:
    """Return a result as a field of the same kind as its input.

    For `label`, each pixel is replaced by its prior. For `grains`, this is the cleaned map.
    """
    check_is_result(result)
    attrs = _input_attrs(result)
    kind = result.attrs["manifold"]
    if result.attrs["mfdask"] == "grains":
        return result["orientation"].assign_attrs(attrs)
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
