"""Writing the tables of a result as CSV: comma-separated UTF-8 with one line of column names."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, warn
from mfdask.features import divisor_of
from mfdask.io.label_values import as_user_values

# Rows are converted in batches, because Python's numbers take far more memory than an array.
_BATCH_ROWS = 4096


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    """Write columns of equal length, given as {title: values}."""
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        arrays = [np.asarray(values) for values in columns.values()]
        for start in range(0, len(arrays[0]), _BATCH_ROWS):
            batch = [map(_cell, array[start : start + _BATCH_ROWS].tolist()) for array in arrays]
            writer.writerows(zip(*batch, strict=True))


def _cell(value: Any) -> Any:
    """Return a value as it is written: NaN as an empty cell, and a boolean as 0 or 1."""
    if isinstance(value, float):
        return "" if value != value else value
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        # Without the apostrophe, a spreadsheet would take this text for a formula.
        return "'" + value
    return int(value) if isinstance(value, bool) else value


def _component_columns(
    points: xr.DataArray, manifold: str, prefix: str = ""
) -> dict[str, NDArray[Any]]:
    """Return a column for each component of the points, in the form in which users give priors."""
    values = as_user_values(points.values, manifold)
    flat = values.reshape(len(values), -1)
    if np.iscomplexobj(values):
        entries = [f"c{row + 1}{column + 1}" for row, column in np.ndindex(values.shape[1:])]
        return {
            f"{prefix}{entry}_{part}": getattr(column, part)
            for entry, column in zip(entries, flat.T, strict=True)
            for part in ("real", "imag")
        }
    if manifold == "orientation":
        names = ["w", "x", "y", "z", "phase"][: flat.shape[1]]
    elif manifold == "cielab":
        names = ["r", "g", "b"]
    elif values.shape[1:] == (3, 3):
        names = [row + column for row in "xyz" for column in "xyz"]
    elif _has_named_channels(points):
        names = [str(name) for name in points[points.dims[1]].values]
    else:
        names = [f"c{n}" for n in range(flat.shape[1])]
    return {prefix + name: column for name, column in zip(names, flat.T, strict=True)}


def _has_named_channels(points: xr.DataArray) -> bool:
    return (
        points.ndim == 2
        and points.dims[1] in points.coords
        and points[points.dims[1]].dtype.kind in "OUT"
    )


def write_priors(result: xr.Dataset, path: Path) -> None:
    """Write the priors as .csv or .npy, in a form that --priors can read."""
    priors = result["priors"]
    manifold = result.attrs["manifold"]
    if "shape_basis" in result:
        warn(
            "a table of priors does not hold the shapes of the classes; to keep them, give the "
            "result itself as --priors"
        )
    elif "prior_label" in result:
        warn(
            "a table of priors does not say which class each prior belongs to; "
            "to keep the classes, give the result itself as --priors"
        )
    if path.suffix.lower() == ".npy":
        with path.open("wb") as file:
            np.save(file, as_user_values(priors.values, manifold))
    elif path.suffix.lower() == ".csv":
        write_csv(path, _component_columns(priors, manifold))
    else:
        raise InputError("priors can be written only as .csv or .npy")


def write_labels(result: xr.Dataset, path: Path) -> None:
    """Write a table with one row for each label."""
    if "label_volume" not in result:
        raise InputError("this result has no table; run mfdask label again with --table")
    manifold = result.attrs["manifold"]
    unit = result["label_volume"].attrs["units"]
    columns: dict[str, Any] = {
        "label": result["label"],
        "pixels": result["label_pixels"],
        f"volume ({unit})": result["label_volume"],
    }
    columns |= {name: result[f"label_{name}"] for name in ("fa", "md") if f"label_{name}" in result}
    if "label_mean" in result:
        means = _component_columns(result["label_mean"], manifold, prefix="mean_")
        if manifold in ("euclidean", "cielab"):
            # The means of an integer image are given in its own range, such as 0 to 255.
            divisor = divisor_of(result.attrs["input_dtype"])
            means = {name: values * divisor for name, values in means.items()}
        columns |= means
    # Label images keep 0 for the background. Drawn classes keep the numbers they were drawn with.
    columns["image_value"] = result["label"] if "prior_label" in result else result["label"] + 1
    write_csv(path, columns)
