"""The grains and the boundaries of a result, as CSV."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mfdask.crystal.euler import to_euler
from mfdask.io.tables import write_csv


def _titled(title: str, variable: xr.DataArray) -> dict[str, Any]:
    # Further digits are those of float32, and only lengthen the file.
    values = variable.values.astype(np.float64)
    largest = np.abs(values[np.isfinite(values)]).max(initial=1e-30)
    unit = variable.attrs.get("units")
    rounded = np.round(values, 11 - int(np.log10(largest)) if unit != "degrees" else 4)
    return {f"{title} ({unit})" if unit else title: rounded}


def _is_volume(result: xr.Dataset) -> bool:
    return str(result["grain_size"].attrs["units"]).endswith("^3")


def write_grains(result: xr.Dataset, path: Path) -> None:
    phases, declared = result["grain_phase"].values, result.attrs["input_attrs"].get("phases", [])
    names = np.array([*(phase["name"] for phase in declared), *[""] * phases.max()], object)
    columns = {"grain": result["grain"], "phase": phases, "phase_name": names[phases - 1]}
    columns["pixels"] = result["grain_pixels"]
    columns |= _titled("volume" if _is_volume(result) else "area", result["grain_size"])
    columns |= _titled("diameter", result["grain_diameter"])
    for axis in result["axis"].values[::-1]:
        columns |= _titled(f"centroid_{axis}", result["grain_centroid"].sel(axis=axis))
    columns |= _titled("aspect_ratio", result["grain_aspect_ratio"])
    angles = np.degrees(to_euler(result["grain_orientation"].values[:, :4].astype(np.float64)))
    for name, values in zip(("phi1", "Phi", "phi2"), angles, strict=True):
        columns[f"{name} (degrees)"] = np.round(values, 4)
    columns |= _titled("spread", result["grain_spread"])
    write_csv(path, columns | {"edge": result["grain_edge"], "image_value": result["grain"] + 1})


def write_neighbors(result: xr.Dataset, path: Path) -> None:
    pairs, phases = result["boundary_grains"].values, result["grain_phase"].values
    columns = {"grain_a": pairs[:, 0], "grain_b": pairs[:, 1]}
    columns |= {"phase_a": phases[pairs[:, 0]], "phase_b": phases[pairs[:, 1]]}
    columns |= _titled("area" if _is_volume(result) else "length", result["boundary_length"])
    write_csv(path, columns | _titled("misorientation", result["boundary_misorientation"]))
