"""Writing the table of grains and the table of grain boundaries as CSV."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.crystal.euler import to_euler
from mfdask.io.tables import write_csv


def _column(title: str, variable: xr.DataArray) -> dict[str, Any]:
    """Return one column as {title with unit: values}.

    Degrees are rounded to 4 decimals, and other values to about 12 digits of the largest one.
    More digits would show only rounding noise, and lengthen the file.
    """
    values = variable.values.astype(np.float64)
    largest = np.abs(values[np.isfinite(values)]).max(initial=1e-30)
    unit = variable.attrs.get("units")
    decimals = 4 if unit == "degrees" else 11 - int(np.log10(largest))
    return {f"{title} ({unit})" if unit else title: np.round(values, decimals)}


def _is_volume(result: xr.Dataset) -> bool:
    return str(result["grain_size"].attrs["units"]).endswith("^3")


def write_grains(result: xr.Dataset, path: Path) -> None:
    """Write a table with one row for each grain."""
    phases = result["grain_phase"].values
    names = [phase["name"] for phase in result.attrs["input_attrs"].get("phases", [])]
    # A phase that the input does not declare gets an empty name.
    phase_names = np.array(names + [""] * phases.max(), object)
    columns = {
        "grain": result["grain"],
        "phase": phases,
        "phase_name": phase_names[phases - 1],
        "pixels": result["grain_pixels"],
    }
    columns |= _column("volume" if _is_volume(result) else "area", result["grain_size"])
    columns |= _column("diameter", result["grain_diameter"])
    for axis in result["axis"].values[::-1]:
        columns |= _column(f"centroid_{axis}", result["grain_centroid"].sel(axis=axis))
    columns |= _column("aspect_ratio", result["grain_aspect_ratio"])
    angles = np.degrees(to_euler(result["grain_orientation"].values[:, :4].astype(np.float64)))
    for name, values in zip(("phi1", "Phi", "phi2"), angles, strict=True):
        columns[f"{name} (degrees)"] = np.round(values, 4)
    columns |= _column("spread", result["grain_spread"])
    columns["edge"] = result["grain_edge"]
    # Label images keep 0 for the background, so grains count from 1 there.
    columns["image_value"] = result["grain"] + 1
    write_csv(path, columns)


def write_neighbors(result: xr.Dataset, path: Path) -> None:
    """Write a table with one row for each pair of grains that share a boundary."""
    pairs = result["boundary_grains"].values
    phases = result["grain_phase"].values
    columns = {
        "grain_a": pairs[:, 0],
        "grain_b": pairs[:, 1],
        "phase_a": phases[pairs[:, 0]],
        "phase_b": phases[pairs[:, 1]],
    }
    columns |= _column("area" if _is_volume(result) else "length", result["boundary_length"])
    columns |= _column("misorientation", result["boundary_misorientation"])
    write_csv(path, columns)
