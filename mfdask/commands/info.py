"""What a file, a result or a checkpoint holds, as plain facts."""

import math
from typing import Any

import dask
import xarray as xr

from mfdask.engine.survey import Surveyor
from mfdask.io.options import ReadOptions
from mfdask.io.results import is_result, open_result
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import session
from mfdask.jobs.unfinished import refuse_unfinished
from mfdask.labelling.options import LabelOptions
from mfdask.microstructure.options import GrainOptions

# Counting reads every pixel, and `info` should answer at once.
_COUNTED_UP_TO = 2**25


def describe(path: str, **keywords: Any) -> dict[str, Any]:
    """Describe the field or result at `path`. The keywords are the flags of the command."""
    field_options, reading = FieldOptions.take(keywords), ReadOptions.take(keywords)
    if is_result(path) and reading.variable is None:
        result = open_result(path)
        return {"path": path, "kind": "result", **of_result(result), **_making_of(result)}
    refuse_unfinished(path, remote=True)
    return {"path": path, "kind": "field", **_of_field(load_input(path, field_options, reading))}


def _making_of(result: xr.Dataset) -> dict[str, Any]:
    attrs = result.attrs
    options = GrainOptions() if attrs["mfdask"] == "grains" else LabelOptions()
    given = {name: attrs.get(name) for name in options.for_identity()}
    settings = {k: v for k, v in given.items() if v is not None and v is not False}
    return {"settings": settings} | {
        key: attrs[key] for key in ("format_version", "mfdask_version")
    }


def of_result(result: xr.Dataset) -> dict[str, Any]:
    # Without a scheduler given, xarray would import distributed to look for a client.
    small = [name for name in result if result[name].dims in (("label",), ("iteration",))]
    result = result.assign(result[small].compute(scheduler=dask.get))
    attrs = result.attrs
    facts = {key: attrs[key] for key in ("input", "manifold", "shape", "masked", "missing")}
    if attrs["mfdask"] == "grains":
        counts = {key: attrs.get(key) for key in ("changed", "filled", "left_empty")}
        return facts | counts | {"grains": result.sizes["grain"]}
    facts["priors"] = result.sizes["prior"]
    facts["labels_used"] = int((result["label_pixels"].values > 0).sum())
    facts |= {key: attrs[key] for key in ("iterations", "converged", "stop_reason")}
    facts["entropy"] = float(result["entropy"].values[-1])
    if "label_volume" in result:
        columns = [name for name in ("pixels", "volume", "fa", "md") if f"label_{name}" in result]
        values = [result["label"], *(result[f"label_{name}"] for name in columns)]
        lists = ([None if x != x else x for x in column.values.tolist()] for column in values)
        rows = zip(*lists, strict=True)
        facts["table"] = [dict(zip(["label", *columns], row, strict=True)) for row in rows]
    return facts


def _of_field(source: Input) -> dict[str, Any]:
    field, attrs = source.field, source.array.attrs
    features, pixels = field.features, math.prod(field.shape)
    facts = {
        "format": attrs.get("format"),
        "manifold": source.kind,
        "manifold_settings": {} if features.transform else field.manifold.settings(),
        "shape": field.shape,
        "dims": source.dims,
        "grid": "hexagonal" if source.grid.hexagonal else None,
        "spacing": {
            d: f"{s:.6g} {u}" for d, (s, u) in zip(source.dims, source.steps, strict=True) if u
        },
        "pixel_shape": features.stored_shape,
        "dtype": features.stored_dtype.name,
        "divided_by": features.divisor if features.divisor > 1 else None,
        "size": source.array.nbytes,
        "phases": [
            {"phase": n, "name": p["name"]} for n, p in enumerate(attrs.get("phases", []), 1)
        ],
        "columns": [
            name for name, c in source.array.coords.items() if c.ndim > 1 and name != "mask"
        ],
        "notes": attrs.get("notes", []),
    }
    if pixels <= _COUNTED_UP_TO:
        with session(RunOptions(), []) as work:
            survey = Surveyor(field, work.executor, 0).sample(1)
        facts |= {"masked": pixels - survey.inside, "missing": survey.inside - survey.known}
    return facts
