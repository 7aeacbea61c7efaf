"""The command `info`, which describes a field or a result as a dictionary of facts."""

import math
from typing import Any

import xarray as xr

from mfdask.engine.survey import Surveyor
from mfdask.grid.georeference import wkt_of
from mfdask.io.options import ReadOptions
from mfdask.io.results import is_result, open_result
from mfdask.jobs.exporting import exports_of
from mfdask.jobs.inputs import Input, load_input
from mfdask.jobs.options import FieldOptions, RunOptions
from mfdask.jobs.session import session
from mfdask.jobs.unfinished import refuse_unfinished

# Counting the masked and missing pixels reads the whole field, and `info` should answer at once.
_MAX_PIXELS_TO_COUNT = 2**25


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
    options = exports_of(result).options_type()
    given = {name: attrs.get(name) for name in options.for_identity()}
    settings = {k: v for k, v in given.items() if v is not None and v is not False}
    return {"settings": settings} | {
        key: attrs[key] for key in ("format_version", "mfdask_version")
    }


def result_summary(result: xr.Dataset) -> dict[str, Any]:
    """Return the summary of a result, which both `info` and a finished job print."""
    return exports_of(result).summary(result)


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
