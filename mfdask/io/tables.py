"""Writing the tables of a result as CSV: comma-separated UTF-8 with one line of column names."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.errors import InputError, warn
from mfdask.io.export.staging import write_text
from mfdask.io.label_values import as_user_values
from mfdask.io.table_arrays import ROWS_PER_CHUNK, read_rows, row_ranges

# Rows are converted in batches, because Python's numbers take far more memory than an array.
_BATCH_ROWS = 4096
# The memory for each row of a stored chunk of grains, while its columns are read and rounded.
_BYTES_PER_ROW = 330

ColumnsOf = Callable[[dict[str, NDArray[Any]]], Mapping[str, Any]]


def write_csv(path: Path, columns: Mapping[str, Any]) -> None:
    """Write columns of equal length, given as {title: values}."""
    path.write_text(csv_text(columns), encoding="utf-8", newline="")


def csv_text(columns: Mapping[str, Any]) -> str:
    return "".join([_title_line(columns), *_batches_of_lines(columns)])


def write_long_csv(path: Path, variables: Mapping[str, xr.Variable], columns_of: ColumnsOf) -> None:
    """Write a table that need not fit into the memory, one stored chunk at a time on the workers.

    `columns_of` takes some rows of each of the `variables`, and returns them as {title: values}.
    """
    titles = columns_of({name: read_rows(each, 0, 0) for name, each in variables.items()})
    write_text(
        path,
        _title_line(titles),
        partial(_lines_of_rows, variables=variables, columns_of=columns_of),
        row_ranges(len(next(iter(variables.values())))),
        memory=_BYTES_PER_ROW * ROWS_PER_CHUNK,
    )


def _lines_of_rows(
    rows: tuple[int, int], variables: Mapping[str, xr.Variable], columns_of: ColumnsOf
) -> Iterator[str]:
    return _batches_of_lines(
        columns_of({name: read_rows(each, *rows) for name, each in variables.items()})
    )


def _title_line(titles: Iterable[str]) -> str:
    return ",".join(map(_text_cell, titles)) + "\n"


def _batches_of_lines(columns: Mapping[str, Any]) -> Iterator[str]:
    arrays = [np.asarray(values) for values in columns.values()]
    for start in range(0, len(arrays[0]), _BATCH_ROWS):
        cells = [_cells(array[start : start + _BATCH_ROWS]) for array in arrays]
        # A line with nothing but an empty cell must not look blank.
        yield "\n".join(",".join(row) or '""' for row in zip(*cells, strict=True)) + "\n"


def _cells(values: NDArray[Any]) -> list[str]:
    """Return values as they are written: NaN as an empty cell, and a boolean as 0 or 1."""
    if values.dtype.kind not in "biuf":
        texts = values.tolist()
        return list(map({text: _any_cell(text) for text in set(texts)}.__getitem__, texts))
    cells = list(map(repr, (values.astype(np.uint8) if values.dtype == bool else values).tolist()))
    for row in np.flatnonzero(values != values).tolist():
        cells[row] = ""
    return cells


def _any_cell(value: Any) -> str:
    """Return a cell of a column that may mix texts, numbers and gaps."""
    if isinstance(value, str):
        return _text_cell(value)
    return "" if value != value else str(value)


def _text_cell(text: str) -> str:
    if text.lstrip().startswith(("=", "+", "-", "@")):
        # Without the apostrophe, a spreadsheet would take this text for a formula.
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if set(text) & set(',"\r\n') else text


def component_columns(
    points: xr.DataArray, manifold: str, prefix: str = ""
) -> dict[str, NDArray[Any]]:
    """Return a column for each component of the points, in the form in which users give priors."""
    values = as_user_values(points.values, manifold)
    flat = values.reshape(len(values), math.prod(values.shape[1:]))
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
    elif manifold == "eigenvalues":
        names = [f"lambda{n + 1}" for n in range(flat.shape[1])]
    elif manifold == "axis":
        names = ["x", "y", "z"][: flat.shape[1]]
    elif values.shape[1:] == (3, 3):
        names = [row + column for row in "xyz" for column in "xyz"]
    elif _has_named_channels(points):
        names = [str(name) for name in points[points.dims[1]].values]
    else:
        names = [f"c{n}" for n in range(flat.shape[1])]
    return {prefix + name: column for name, column in zip(names, flat.T, strict=True)}


def _has_named_channels(points: xr.DataArray) -> bool:
    """Return whether each channel has a name of its own, which can be the title of a column."""
    return (
        points.ndim == 2
        and points.dims[1] in points.coords
        and points[points.dims[1]].dtype.kind in "OUT"
        and points.get_index(points.dims[1]).is_unique
    )


def write_priors(result: xr.Dataset, path: Path) -> None:
    """Write the priors as .csv or .npy, in a form that --priors can read."""
    priors = result["priors"]
    manifold = result.attrs["manifold"]
    if {"shape_basis", "context_basis", "position_anchors"} & set(result):
        warn(
            "a table of priors does not hold the shapes of the classes, their surroundings or "
            "their places; to keep them, give the result itself as --priors"
        )
    elif "prior_label" in result:
        warn(
            "a table of priors does not say which class each prior belongs to; "
            "to keep the classes, give the result itself as --priors"
        )
    if path.suffix.lower() == ".npy":
        _write_npy(path, priors.variable, manifold)
    elif path.suffix.lower() == ".csv":
        # The priors of grains are their regions, of which there may be millions.
        coords = {dim: priors[dim].values for dim in priors.dims[1:] if dim in priors.coords}
        columns_of = partial(_prior_columns, dims=priors.dims, coords=coords, manifold=manifold)
        write_long_csv(path, {"priors": priors.variable}, columns_of)
    else:
        raise InputError("priors can be written only as .csv or .npy")


def _prior_columns(
    rows: Mapping[str, NDArray[Any]], *, dims: Any, coords: Any, manifold: str
) -> dict[str, NDArray[Any]]:
    return component_columns(xr.DataArray(rows["priors"], coords, dims), manifold)


def _write_npy(path: Path, priors: xr.Variable, manifold: str) -> None:
    with path.open("wb") as file:
        for start, stop in row_ranges(len(priors)):
            values = np.ascontiguousarray(as_user_values(read_rows(priors, start, stop), manifold))
            if not start:
                header = np.lib.format.header_data_from_array_1_0(values) | {"shape": priors.shape}
                np.lib.format.write_array_header_1_0(file, header)
            values.tofile(file)
