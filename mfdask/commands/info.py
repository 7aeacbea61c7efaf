"""The command `info`, which describes a field or a result as a dictionary of facts."""

import math
from typing import Any

import dask
import xarray as xr

from mfdask.engine.survey import Surveyor
from mfdask.grid.georeference import wkt_of
from mfdask.io.options import ReadOptions
from mfdask.io.results import is_result, open_result
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import session
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.labelling.options import LabelOptions
from mfdask.microstructure.options import GrainOptions
from mfdask.results import TENSOR_MEASURES

# Counting the masked and missing pixels reads the whole field, and `info` should answer at once.
_MAX_PIXELS_TO_COUNT = 2**25
_GRAIN_MEASURES = (
    "parents",
    "twin_fraction",
    "weighted_mean_diameter",
    "grain_size_number",
    "grain_size_number_without_twins",
    "likely_pseudo_symmetry",
)


def describe(path: str, **keywords: Any) -> dict[str, Any]:
    """Describe the field or result at `path`. The keywords are the flags of the command."""
    field_options = FieldOptions.take(keywords)
    read_options = ReadOptions.take(keywords)
    if is_result(path) and read_options.variable is None:
        result = open_result(path)
        return {
            "path": path,
            "kind": "result",
            **result_summary(result),
            **_settings_and_versions(result),
        }
    refuse_unfinished(path, remote=True)
    source = load_input(path, field_options, read_options)
    return {"path": path, "kind": "field", **_field_facts(source)}


def _settings_and_versions(result: xr.Dataset) -> dict[str, Any]:
    """Return the options that were set for a result, and the versions that wrote it."""
    attrs = result.attrs
    options = GrainOptions() if attrs["mfdask"] == "grains" else LabelOptions()
    given = {name: attrs.get(name) for name in options.for_identity()}
    settings = {k: v for k, v in given.items() if v is not None and v is not False}
    return {"settings": settings} | {
        key: attrs[key] for key in ("format_version", "mfdask_version")
    }


def result_summary(result: xr.Dataset) -> dict[str, Any]:
    """Return the summary of a result, which both `info` and a finished job print."""
    # If no scheduler were given, xarray would import distributed to look for a client.
    small = [name for name in result if result[name].dims in (("label",), ("iteration",))]
    result = result.assign(result[small].compute(scheduler=dask.get))
    attrs = result.attrs
    facts = {key: attrs[key] for key in ("input", "manifold", "shape", "masked", "missing")}
    if attrs["mfdask"] == "grains":
        counts = {key: attrs.get(key) for key in ("changed", "filled", "left_empty")}
        measures = {key: attrs[key] for key in _GRAIN_MEASURES if key in attrs}
        if len(attrs.get("phase_fractions_before", ())) > 1:
            measures |= {
                key: attrs[key] for key in ("phase_fractions_before", "phase_fractions_after")
            }
        return facts | counts | {"grains": result.sizes["grain"]} | measures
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


def _label_rows(result: xr.Dataset) -> list[dict[str, Any]]:
    """Return a row of the table for each label. NaN becomes None, because JSON has no NaN."""
    rows = [{"label": number} for number in result["label"].values.tolist()]
    for name in ("pixels", "volume", *TENSOR_MEASURES):
        if f"label_{name}" in result:
            for row, value in zip(rows, result[f"label_{name}"].values.tolist(), strict=True):
                row[name] = None if math.isnan(value) else value
    return rows


def _field_facts(source: Input) -> dict[str, Any]:
    """Return what a field holds, and how a job would read it."""
    field = source.field
    features = field.features
    attrs = source.array.attrs
    pixels = math.prod(field.shape)
    facts = {
        "format": attrs.get("format"),
        "manifold": source.kind,
        "manifold_settings": {} if features.transform else field.manifold.settings(),
        "shape": field.shape,
        "dims": source.dims,
        **({"each": source.each} if source.each else {}),
        "grid": "hexagonal" if source.grid.hexagonal else None,
        "spacing": {
            dim: f"{step:.6g} {unit}"
            for dim, (step, unit) in zip(source.slice_dims, source.steps, strict=True)
            if unit
        },
        "pixel_shape": features.stored_shape,
        "dtype": features.stored_dtype.name,
        "divided_by": features.divisor if features.divisor > 1 else None,
        **({} if features.nodata is None else {"nodata": f"{features.nodata:g}"}),
        **({"crs": wkt.split('"')[1]} if '"' in (wkt := wkt_of(source.array) or "") else {}),
        "size": source.array.nbytes,
        "phases": [
            {"phase": n, "name": p["name"]} for n, p in enumerate(attrs.get("phases", []), 1)
        ],
        "columns": [
            name for name, c in source.array.coords.items() if c.ndim > 1 and name != "mask"
        ],
        "notes": attrs.get("notes", []),
    }
    if pixels <= _MAX_PIXELS_TO_COUNT:
        with session(RunOptions(), []) as work:
            survey = Surveyor(field, work.executor, seed=0).sample(1)
        facts |= {"masked": pixels - survey.inside, "missing": survey.inside - survey.known}
    return facts
