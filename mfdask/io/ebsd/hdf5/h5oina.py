"""Oxford Instruments' .h5oina."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.cells import X_ALONG_A_STAR, unit_cell
from mfdask.errors import InputError
from mfdask.io.ebsd import phases
from mfdask.io.ebsd.hdf5 import access
from mfdask.io.ebsd.phases import Phase
from mfdask.io.ebsd.qualities import H5OINA
from mfdask.io.ebsd.scan import Points, Scan, check_raster, raster
from mfdask.io.ebsd.vendors import aztec_attrs
from mfdask.io.options import ReadOptions

PROCESSED = "/Data Processing"
# The specification has all angles in radians.
UNITS = {"mad": "radians"}
# The code that a .ctf has for each of this format's error codes, so that 0 is success in both.
_CHANNEL_ERRORS = np.array([5, 0, 3, 1, 2, 4, 6, 0], np.float64)
_NOT_QUALITIES = ("Phase", "X", "Y", "Beam Position X", "Beam Position Y")


def name_of(group: Any) -> str | None:
    if access.dataset(group, "Data/Euler") is None:
        return None
    if group.name.endswith(PROCESSED):
        return str(group.name)
    return str(group.parent.name) if group.name.endswith("/EBSD") else None


def scan(group: Any, options: ReadOptions) -> Scan:
    raw = access.groups(group.parent).get("EBSD", group)
    sources = access.components(access.required(group, "Data/Euler"), 2)
    shape = sources["phi1"][0].shape[:1]
    sources["phase"] = access.column(access.required(group, "Data/Phase"), shape)
    for owner in (raw, group):
        sources |= access.qualities(owner, "Data", shape, _NOT_QUALITIES)
    size = {axis: access.number(raw, f"Header/{axis.upper()} Cells") for axis in "xy"}
    step: dict[str, Any] = {a: access.number(raw, f"Header/{a.upper()} Step") for a in "xy"}
    positions = {axis: access.dataset(raw, f"Data/{axis.upper()}") for axis in "xy"}
    cells = None
    if all(found is not None for found in positions.values()):
        sources |= {axis: access.column(found, shape) for axis, found in positions.items()}
    else:
        cells = check_raster(shape[0], size, step)

    def finish(points: Points, start: int, stop: int) -> Points:
        columns = points.columns
        if cells:
            columns |= raster(start, stop, cells, step)
        if "error" in columns:
            columns["error"] = channel_errors(columns["error"])
        # Cells outside an irregular area are stored, as NaN.
        return points.only(~np.isnan(columns["phi1"] + columns["x"] + columns["y"]))

    listed = access.numbered_groups(group, "Header/Phases")
    listed = listed or access.numbered_groups(raw, "Header/Phases")
    if not listed:
        raise InputError(f"{raw.name}/Header/Phases lists no phase")
    surface = access.numbers(raw, "Header/Specimen Orientation Euler")
    return Scan(
        H5OINA,
        [_phase(number, entry) for number, entry in listed.items()],
        access.batches(sources, shape, finish),
        "radians",
        X_ALONG_A_STAR,
        step=step,
        size=size,
        units=UNITS | access.units(sources),
        complete=shape[0] == (size["x"] or 0) * (size["y"] or 0),
        attrs=aztec_attrs(_degrees(surface), access.number(raw, "Header/Scanning Rotation Angle")),
    )


def channel_errors(codes: NDArray[Any]) -> NDArray[np.float64]:
    """This format's error codes as those of a .ctf."""
    known = np.isin(codes, range(len(_CHANNEL_ERRORS)))
    return _CHANNEL_ERRORS[np.where(known, codes, 6).astype(int)]


def _phase(number: int, entry: Any) -> Phase:
    angles = _degrees(access.numbers(entry, "Lattice Angles"))
    return Phase(
        number,
        phases.tidy(access.text(entry, "Phase Name")),
        phases.oxford_class(access.number(entry, "Laue Group")),
        unit_cell(access.numbers(entry, "Lattice Dimensions") + angles),
        phases.space_group(access.number(entry, "Space Group")),
    )


def _degrees(angles: list[float | None]) -> list[float | None]:
    # Rounded, so that float32's right angle is 90.
    return [None if angle is None else round(math.degrees(angle), 4) for angle in angles]
