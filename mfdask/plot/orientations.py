"""Orientations in inverse-pole-figure colours: the crystal direction along one axis of the map."""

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
from mfdask.plot.pole_keys import PoleKey
from mfdask.plot.sheet import Panel, printable

_ADVICE = "pip install 'mfdask[ebsd]'"


def declared_phases(attrs: Mapping[str, Any]) -> list[Phase]:
    described = {**attrs, "manifold": "orientation"}
    return frames.phases_of(xr.DataArray(np.empty((1, 1, 4)), attrs=described))


def phase_names(attrs: Mapping[str, Any]) -> list[str]:
    return [phase.name or f"Phase {phase.number}" for phase in declared_phases(attrs)]


def phase_numbers(points: NDArray[Any]) -> NDArray[np.intp]:
    """From 1, and 0 where there is no orientation."""
    phase = points[..., 4] if points.shape[-1] == 5 else 1
    with np.errstate(all="ignore"):
        sound = np.abs(np.square(points[..., :4]).sum(axis=-1) - 1) < 0.1
    return np.where(sound & (phase >= 1) & (phase < 2**15), phase, 0).astype(np.intp)


class InversePoleFigure(Colouring):
    def __init__(self, attrs: Mapping[str, Any], direction: str) -> None:
        self.what, self.names = f"IPF {direction.upper()}", phase_names(attrs)
        self.phases, self.turns = frames.in_frames(declared_phases(attrs), lambda _: X_ALONG_A)
        # The axis of the map, in the frame to which the file's Euler angles refer.
        to_map = Rotation.from_quat(attrs.get("euler_to_map", [1, 0, 0, 0]), scalar_first=True)
        self.axis = to_map.inv().apply(np.eye(3)["xyz".index(direction)])
        self.used: dict[int, PoleKey] = {}

    def known(self, points: NDArray[Any]) -> NDArray[np.bool_]:
        numbers = phase_numbers(points)
        return (numbers > 0) & (numbers <= len(self.phases))

    def colours(self, points: NDArray[Any]) -> NDArray[np.uint8]:
        quaternions, numbers = frames.turned(points, self.turns)
        directions = Rotation.from_quat(quaternions, scalar_first=True).inv().apply(self.axis)
        result = np.empty((len(points), 3), np.uint8)
        for number in np.unique(numbers).tolist():
            if number not in self.used:
                self.used[number] = PoleKey(str(self.phases[number - 1].laue))
            result[numbers == number] = self.used[number].colours(directions[numbers == number])
        return result

    def keys(self) -> list[Panel]:
        """One for each phase that has been coloured."""
        panels = [
            key.panel(f"{printable(self.names[n - 1], 28)} ({key.laue.split(':')[0]})")
            for n, key in sorted(self.used.items())
        ]
        if any(key.key is None for key in self.used.values()):
            warn(f"the colours are simplified; the standard keys need orix: {_ADVICE}")
            panels.append(charts.note(f"Simplified colours. For the standard key:\n{_ADVICE}"))
        return panels
