"""Inverse pole figure (IPF) colours for orientations.

A point's colour shows which direction of the crystal lies along one axis of the map.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mfdask.crystal.cells import X_ALONG_A
from mfdask.errors import warn
from mfdask.io.ebsd import frames
from mfdask.io.ebsd.phases import Phase
from mfdask.plot import charts
from mfdask.plot.colouring import Colouring
from mfdask.plot.ipf_keys import IpfKey
from mfdask.plot.layout import Panel, printable

_INSTALL_ORIX = "pip install 'mfdask[ebsd]'"
# SciPy's temporary arrays take some hundred bytes for each rotation.
_POINTS_AT_ONCE = 2**16


def declared_phases(attrs: Mapping[str, Any]) -> list[Phase]:
    """Return the phases of a field that has these attributes."""
    described = {**attrs, "manifold": "orientation"}
    return frames.phases_of(xr.DataArray(np.empty((1, 1, 4)), attrs=described))


def phase_names(attrs: Mapping[str, Any]) -> list[str]:
    return [phase.name or f"Phase {phase.number}" for phase in declared_phases(attrs)]


def phase_numbers(points: NDArray[Any]) -> NDArray[np.intp]:
    """Return each point's phase, counted from 1, or 0 where the point is unindexed."""
    phase = points[..., 4] if points.shape[-1] == 5 else 1
    with np.errstate(all="ignore"):
        is_unit = np.abs(np.square(points[..., :4]).sum(axis=-1) - 1) < 0.1
    return np.where(is_unit & (phase >= 1) & (phase < 2**15), phase, 0).astype(np.intp)


class InversePoleFigure(Colouring):
    """The IPF colours for the map's axis `direction`, with a key for each phase."""

    def __init__(self, attrs: Mapping[str, Any], direction: str) -> None:
        self.name = f"IPF {direction.upper()}"
        self.phase_names = phase_names(attrs)
        self.phases, self.frame_rotations = frames.convert_phases(
            declared_phases(attrs), lambda _: X_ALONG_A
        )
        # The axis of the map is needed in the frame to which the file's Euler angles refer.
        to_map = Rotation.from_quat(attrs.get("euler_to_map", [1, 0, 0, 0]), scalar_first=True)
        self.axis = to_map.inv().apply(np.eye(3)["xyz".index(direction)])
        self.keys_by_phase: dict[int, IpfKey] = {}

    def is_known(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        numbers = phase_numbers(points)
        return (numbers > 0) & (numbers <= len(self.phases))

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        numbers, directions = phase_numbers(points), np.empty((len(points), 3))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            batch = slice(start, start + _POINTS_AT_ONCE)
            quaternions, _ = frames.convert_orientations(points[batch], self.frame_rotations)
            crystals = Rotation.from_quat(quaternions, scalar_first=True)
            directions[batch] = crystals.inv().apply(self.axis)
        result = np.empty((len(points), 3), np.uint8)
        for number in np.unique(numbers).tolist():
            if number not in self.keys_by_phase:
                self.keys_by_phase[number] = IpfKey(str(self.phases[number - 1].laue))
            result[numbers == number] = self.keys_by_phase[number].colours(
                directions[numbers == number]
            )
        return result

    def keys(self) -> list[Panel]:
        """Return a key for each phase that has been coloured so far."""
        panels = [
            key.panel(f"{printable(self.phase_names[n - 1], 28)} ({key.laue.split(':')[0]})")
            for n, key in sorted(self.keys_by_phase.items())
        ]
        if any(key.orix_key is None for key in self.keys_by_phase.values()):
            warn(f"orix is not installed, so the colours are simplified; run {_INSTALL_ORIX}")
            panels.append(
                charts.note(f"Simplified colours. For the standard key:\n{_INSTALL_ORIX}")
            )
        return panels
