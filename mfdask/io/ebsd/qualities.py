"""The units of quality columns. A column that is an angle is in degrees, whatever the format."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mfdask.io.column_titles import DEGREE, radians_in
from mfdask.io.ebsd.scan import Points

if TYPE_CHECKING:
    import xarray as xr

ANGULAR = ("mad", "fit")
# The unit of a column that has the name of an angle, but holds a plain number.
DIMENSIONLESS = "1"
CONVERTED = "The column mad was converted from radians to degrees."
H5OINA = "Oxford .h5oina"


def unit_of(name: str, stated: Mapping[str, str]) -> str | None:
    """The unit that a column has in a field. `stated` holds the units that it has in the file."""
    unit = stated.get(name)
    if name in ANGULAR and (not unit or radians_in(unit)):
        return "degrees"
    return unit or None


def in_degrees(batches: Iterable[Points], stated: Mapping[str, str]) -> Iterator[Points]:
    """The points, with their angular qualities converted from the `stated` units."""
    factors = {name: _to_degrees(stated.get(name, "")) for name in ANGULAR}
    for points in batches:
        for name, factor in factors.items():
            if factor != 1 and name in points.columns:
                points.columns[name] = points.columns[name] * factor
        yield points


def with_degrees(field: "xr.DataArray") -> "xr.DataArray":
    """A field that was stored earlier or built by hand, with its angular qualities in degrees."""
    for name in ANGULAR:
        if name not in field.coords:
            continue
        column = field.coords[name].variable
        unit = str(column.attrs.get("units") or "")
        if not unit and name == "mad" and _predates_units(field.attrs):
            unit = "radians"
            field = field.assign_attrs(notes=[*field.attrs.get("notes", []), CONVERTED])
        if (factor := _to_degrees(unit)) != 1:
            column = (column.astype(np.float64) * factor).astype(np.float32)
        column = column.copy(deep=False)
        column.attrs = column.attrs | {"units": unit_of(name, {name: unit})}
        field = field.assign_coords({name: column})
    return field


def _predates_units(attrs: Mapping[Any, Any]) -> bool:
    """Whether a field is from an .h5oina file, and from a version that left its MAD in radians."""
    return str(attrs.get("format")).endswith(H5OINA) and CONVERTED not in attrs.get("notes", [])


def _to_degrees(unit: str) -> float:
    size = radians_in(unit)
    return 1.0 if size in (None, DEGREE) else math.degrees(size)
