"""The tables of a result, as CSV: comma-separated UTF-8 with one line of column names."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, warn
from mfdask.features import divisor_of
from mfdask.io.label_values import as_values


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        arrays = [np.asarray(values) for values in columns.values()]
        for start in range(0, len(arrays[0]), 4096):
            run = [map(_cell, array[start : start + 4096].tolist()) for array in arrays]
            writer.writerows(zip(*run, strict=True))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if value != value else value
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        # A spreadsheet would take it for a formula.
        return "'" + value
    return int(value) if isinstance(value, bool) else value


def _components(points: xr.DataArray, kind: str, prefix: str = "") -> dict[str, NDArray[Any]]:
    """A column for each number of a point, in the form that priors are typed in."""
    values = as_values(points.values, kind)
    flat = values.reshape(len(values), -1)
    if kind == "orientation":
        names = ["w", "x", "y", "z", "phase"][: flat.shape[1]]
    elif kind == "cielab":
        names = list("rgb")
    elif values.shape[1:] == (3, 3):
        names = [row + column for row in "xyz" for column in "xyz"]
    elif (
        points.ndim == 2
        and points.dims[1] in points.coords
        and points[points.dims[1]].dtype.kind in "OUT"
    ):
        names = [str(name) for name in points[points.dims[1]].values]
    else:
        names = [f"c{n}" for n in range(flat.shape[1])]
    return {prefix + name: column for name, column in zip(names, flat.T, strict=True)}


def write_priors(result: xr.Dataset, path: Path) -> None:
    priors, kind = result["priors"], result.attrs["manifold"]
    if "prior_label" in result:
        warn("a table of priors has no classes; to keep them, give the result itself as --priors")
    if path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            np.save(file, as_values(priors.values, kind))
    elif path.suffix.lower() == ".csv":
        write_csv(path, _components(priors, kind))
    else:
        raise InputError("priors are written as .csv or .npy")


def write_labels(result: xr.Dataset, path: Path) -> None:
    if "label_volume" not in result:
        raise InputError("this result has no table; label with --table")
    unit = result["label_volume"].attrs["units"]
    columns = {"label": result["label"], "pixels": result["label_pixels"]}
    columns[f"volume ({unit})"] = result["label_volume"]
    columns |= {name: result[f"label_{name}"] for name in ("fa", "md") if f"label_{name}" in result}
    means = (
        _components(result["label_mean"], result.attrs["manifold"], "mean_")
        if "label_mean" in result
        else {}
    )
    if result.attrs["manifold"] in ("euclidean", "cielab"):
        divisor = divisor_of(result.attrs["input_dtype"])
        means = {name: values * divisor for name, values in means.items()}
    # Label images keep 0 for the background.
    write_csv(
        path, {**columns, **means, "image_value": result["label"] + ("prior_label" not in result)}
    )
