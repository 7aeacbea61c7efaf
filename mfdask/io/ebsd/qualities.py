"""The units of quality columns. A column that is an angle is in degrees, whatever the format."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mfdask.io.column_titles import DEGREE, radians_in
from mfdask.io.ebsd.scan import Step, scaling

if TYPE_CHECKING:
    import xarray as xr

_ANGULAR_QUALITIES = ("mad", "fit")
# The unit of a column that has the name of an angle, but holds a plain number.
DIMENSIONLESS = "1"
# Stored fields are compared with these two texts, so they must never change.
MAD_CONVERTED_NOTE = "The column mad was converted from radians to degrees."
H5OINA_FORMAT = "Oxford .h5oina"


def unit_in_field(name: str, file_units: Mapping[str, str]) -> str | None:
    """Return the unit that a quality has in a field, given the units that the file states."""
    unit = file_units.get(name)
    if name in _ANGULAR_QUALITIES and (not unit or radians_in(unit)):
        return "degrees"
    return unit or None


def to_degrees(file_units: Mapping[str, str]) -> Step:
    """Return the step that converts the angular qualities from `file_units` to degrees."""
    return scaling({n: _degrees_per_unit(file_units.get(n, "")) for n in _ANGULAR_QUALITIES})


def with_qualities_in_degrees(field: "xr.DataArray") -> "xr.DataArray":
    """Return a field with its angular qualities in degrees.

    This is for fields that do not come straight from a reader: stored ones, and the user's own.
    """
    for name in _ANGULAR_QUALITIES:
        if name not in field.coords:
            continue
        column = field.coords[name].variable
        unit = str(column.attrs.get("units") or "")
        if not unit and name == "mad" and _has_unconverted_mad(field.attrs):
            unit = "radians"
            field = field.assign_attrs(notes=[*field.attrs.get("notes", []), MAD_CONVERTED_NOTE])
        if (factor := _degrees_per_unit(unit)) != 1:
            column = (column.astype(np.float64) * factor).astype(np.float32)
        column = column.copy(deep=False)
        column.attrs = column.attrs | {"units": unit_in_field(name, {name: unit})}
        field = field.assign_coords({name: column})
    return field


def _has_unconverted_mad(attrs: Mapping[Any, Any]) -> bool:
    """Return whether version 0.1.0, which left MAD in radians, read this field from an .h5oina."""
    from_h5oina = str(attrs.get("format")).endswith(H5OINA_FORMAT)
    return from_h5oina and MAD_CONVERTED_NOTE not in attrs.get("notes", [])


def _degrees_per_unit(unit: str) -> float:
    """Return the size of a unit in degrees, or 1 if it is not a unit of angle."""
    size = radians_in(unit)
    return 1.0 if size in (None, DEGREE) else math.degrees(size)
