"""Writing the table of grains and the table of grain boundaries as CSV."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.crystal.euler import to_euler
from mfdask.io.table_arrays import ROWS_PER_CHUNK, read_rows, row_ranges, take_rows
from mfdask.io.tables import write_long_csv
from mfdask.workers import on_workers

Columns = dict[str, NDArray[Any]]
# The names of a grain's axes, by their number.
_AXIS_NAMES = {2: ("major", "minor"), 3: ("major", "intermediate", "minor")}


@dataclass(frozen=True)
class _Rounding:
    """The units of some variables, and the decimals that each of their columns is rounded to.

    Degrees are rounded to 4 decimals, and other values to about 12 digits of the largest one.
    More digits would show only rounding noise, and lengthen the file.
    """

    units: Mapping[str, str | None]
    largest: Mapping[str, NDArray[np.float64]]

    @classmethod
    def of(cls, result: xr.Dataset, names: list[str]) -> "_Rounding":
        variables = [result.variables[name] for name in names]
        ranges = [*row_ranges(len(variables[0]))] or [(0, 0)]
        find = partial(_largest_values, variables=variables)
        by_variable = zip(*on_workers(find, ranges, memory=100 * ROWS_PER_CHUNK), strict=True)
        return cls(
            units={name: result.variables[name].attrs.get("units") for name in names},
            largest={n: np.max(each, axis=0) for n, each in zip(names, by_variable, strict=True)},
        )

    def column(self, title: str, rows: Columns, name: str, axis: int | None = None) -> Columns:
        """Return one column of the variable `name` as {title with unit: values}."""
        values, largest, unit = rows[name].astype(np.float64), self.largest[name], self.units[name]
        if axis is not None:
            values, largest = values[:, axis], largest[axis]
        decimals = 4 if unit == "degrees" else 11 - int(np.log10(largest))
        return {f"{title} ({unit})" if unit else title: np.round(values, decimals)}


def _largest_values(rows: tuple[int, int], variables: list[xr.Variable]) -> list[NDArray[Any]]:
    sizes = (np.abs(read_rows(variable, *rows)) for variable in variables)
    return [each.max(axis=0, initial=1e-30, where=np.isfinite(each)) for each in sizes]


def _is_volume(result: xr.Dataset) -> bool:
    return str(result["grain_size"].attrs["units"]).endswith("^3")


def _held(result: xr.Dataset, table: str, *columns: str) -> list[str]:
    return [name for column in columns if (name := f"{table}_{column}") in result]


def write_grains(result: xr.Dataset, path: Path) -> None:
    """Write a table with one row for each grain."""
    rounded = [f"grain_{n}" for n in ("size", "diameter", "centroid", "aspect_ratio", "spread")]
    exact = ["grain", "grain_phase", "grain_pixels", "grain_orientation", "grain_edge"]
    # These need an option, or are not in the results of earlier releases.
    rounded += _held(result, "grain", "kam", "axis_length", "perimeter", "sphericity")
    exact += _held(result, "grain", "parent", "cut", "axis_direction", "neighbors")
    columns_of = partial(
        _grain_columns,
        rounding=_Rounding.of(result, rounded),
        phase_names=[phase["name"] for phase in result.attrs["input_attrs"].get("phases", [])],
        axes=result["axis"].values.tolist(),
        size_title="volume" if _is_volume(result) else "area",
    )
    write_long_csv(path, {name: result.variables[name] for name in rounded + exact}, columns_of)


def _grain_columns(
    rows: Columns, *, rounding: _Rounding, phase_names: list[str], axes: list[str], size_title: str
) -> Columns:
    phases = rows["grain_phase"]
    # A phase that the input does not declare gets an empty name.
    names = np.array(phase_names + [""] * phases.max(initial=0), object)
    columns = {
        "grain": rows["grain"],
        "phase": phases,
        "phase_name": names[phases - 1],
        "pixels": rows["grain_pixels"],
    }
    columns |= rounding.column(size_title, rows, "grain_size")
    columns |= rounding.column("diameter", rows, "grain_diameter")
    for axis in reversed(range(len(axes))):
        columns |= rounding.column(f"centroid_{axes[axis]}", rows, "grain_centroid", axis)
    columns |= rounding.column("aspect_ratio", rows, "grain_aspect_ratio")
    angles = np.degrees(to_euler(rows["grain_orientation"][:, :4].astype(np.float64)))
    for name, values in zip(("phi1", "Phi", "phi2"), angles, strict=True):
        columns[f"{name} (degrees)"] = np.round(values, 4)
    columns |= rounding.column("spread", rows, "grain_spread")
    columns["edge"] = rows["grain_edge"]
    # Label images keep 0 for the background, so grains count from 1 there.
    columns["image_value"] = rows["grain"] + 1
    if "grain_kam" in rows:
        columns |= rounding.column("kam", rows, "grain_kam")
    if "grain_parent" in rows:
        columns["parent"] = rows["grain_parent"]
    if "grain_cut" in rows:
        columns["cut"] = rows["grain_cut"]
    if "grain_perimeter" in rows:
        columns |= _shape_columns(rows, rounding, axes)
    return columns


def _shape_columns(rows: Columns, rounding: _Rounding, axes: list[str]) -> Columns:
    directions = rows["grain_axis_direction"].astype(np.float64)
    names = _AXIS_NAMES[directions.shape[1]]
    title = "perimeter" if len(names) == 2 else "surface_area"
    columns = rounding.column(title, rows, "grain_perimeter")
    columns |= rounding.column("sphericity", rows, "grain_sphericity")
    columns["neighbors"] = rows["grain_neighbors"]
    for n, name in enumerate(names):
        columns |= rounding.column(f"{name}_axis", rows, "grain_axis_length", n)
    if len(names) == 2:
        return columns | {"major_axis_angle (degrees)": major_axis_angles(directions, axes)}
    for n, name in enumerate(names):
        for axis in reversed(range(len(axes))):
            columns[f"{name}_axis_{axes[axis]}"] = np.round(directions[:, n, axis], 6) + 0.0
    return columns


def major_axis_angles(directions: NDArray[Any], axes: list[str]) -> NDArray[np.float64]:
    """Return the degrees from x towards y of the longest axes in a map, from 0 to below 180."""
    y, x = directions[:, 0, -2:].T[:: -1 if axes[-2] == "x" else 1].astype(np.float64)
    return np.asarray(np.round(np.degrees(np.arctan2(y, x)) % 180, 4) % 180)


def write_neighbors(result: xr.Dataset, path: Path) -> None:
    """Write a table with one row for each pair of grains that share a boundary."""
    rounded = ["boundary_length", "boundary_misorientation"]
    rounded += _held(result, "boundary", "smooth_length", "phase_misorientation")
    exact = _held(result, "boundary", "grains", "twin")
    columns_of = partial(
        _neighbor_columns,
        rounding=_Rounding.of(result, rounded),
        phases=result.variables["grain_phase"],
        size_title="area" if _is_volume(result) else "length",
    )
    variables = {name: result.variables[name] for name in rounded + exact}
    write_long_csv(path, variables, columns_of)


def _neighbor_columns(
    rows: Columns, *, rounding: _Rounding, phases: xr.Variable, size_title: str
) -> Columns:
    pairs = rows["boundary_grains"]
    phase_a, phase_b = take_rows(phases, pairs).T
    columns = {
        "grain_a": pairs[:, 0],
        "grain_b": pairs[:, 1],
        "phase_a": phase_a,
        "phase_b": phase_b,
    }
    columns |= rounding.column(size_title, rows, "boundary_length")
    columns |= rounding.column("misorientation", rows, "boundary_misorientation")
    if "boundary_smooth_length" in rows:
        columns |= rounding.column(f"smooth_{size_title}", rows, "boundary_smooth_length")
    if "boundary_twin" in rows:
        columns["twin"] = rows["boundary_twin"]
    if "boundary_phase_misorientation" in rows:
        columns |= rounding.column("phase_misorientation", rows, "boundary_phase_misorientation")
    return columns
