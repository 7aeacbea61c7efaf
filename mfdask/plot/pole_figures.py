"""Pole figures: how often the normals of some lattice planes point in each direction of the map.

They are drawn as the map is seen, with x to the right and y downwards. So z points away from the
viewer, and the half of the sphere that is shown has z ≤ 0. The projection keeps areas.
"""

import math
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from mfdask.crystal.cells import cell_basis
from mfdask.crystal.symmetry import rotations
from mfdask.io.ebsd import frames
from mfdask.io.ebsd.phases import Phase
from mfdask.plot import charts
from mfdask.plot.layout import TEXT_COLOUR, Panel, Rows, printable
from mfdask.plot.orientations import declared_phases, phase_names, phase_numbers

Plane = tuple[int, int, int]

# Each pole is spread into a bell that has half its height at this angle, in degrees.
HALF_WIDTH = 5.0
_SHARPNESS = math.log(2) / math.sin(math.radians(HALF_WIDTH)) ** 2
# The squares across the figure in which the poles are first counted, each about 1.3° wide.
_BINS = 128
_MAX_PHASES = 6
_COLOURS = "YlGnBu"
# A single crystal reaches a density of about 180. A weak texture has no level at 1, where the
# noise of the sample would look like a pattern.
_LEVELS: list[list[float]] = [
    [0, 0.4, 0.8, 1.25, 1.6, 2, 2.5, 3, 3.5, 4],
    [0, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16],
    [0, 0.5, 1, 2, 4, 8, 16, 32, 64, 128, 256],
]
_SIDE = 2.2  # inches
# The densities are computed on these rings and spokes.
_RADII, _AZIMUTHS = np.meshgrid(np.linspace(0, 1, 37), np.linspace(0, 2 * np.pi, 145))
PLACES = np.stack([_RADII * np.cos(_AZIMUTHS), _RADII * np.sin(_AZIMUTHS)], axis=-1)


def rows(points: NDArray[Any], attrs: Mapping[str, Any]) -> Rows:
    """Return a row of three pole figures for each of the commonest phases among the points."""
    phases, names = declared_phases(attrs), phase_names(attrs)
    numbers = phase_numbers(points)
    counts = np.bincount(numbers, minlength=len(phases) + 1)[1 : len(phases) + 1]
    present = np.count_nonzero(counts)
    if not present:
        return [[charts.note("The sample for the pole figures has no indexed point.")]]
    to_map = Rotation.from_quat(attrs.get("euler_to_map", [1, 0, 0, 0]), scalar_first=True)
    found = []
    for n in np.sort(np.argsort(-counts, kind="stable")[: min(present, _MAX_PHASES)]).tolist():
        crystals = to_map * Rotation.from_quat(points[numbers == n + 1, :4], scalar_first=True)
        planes = _planes_of(str(phases[n].laue))
        maps = {
            title: density(crystals, normals(phases[n], each)) for title, each in planes.items()
        }
        levels = _levels(max(each.max() for each in maps.values()))
        colours = matplotlib.colormaps[_COLOURS](np.linspace(0, 1, len(levels) - 1))
        figures = [_panel(title, values, levels, colours) for title, values in maps.items()]
        key = charts.colour_bar(colours, [f"{each:g}" for each in levels], "multiples of random")
        found += [[charts.heading(f"{printable(names[n])}, from {counts[n]:,} points")]]
        found += [[*figures, key]]
    text = (
        f"Equal-area projections of the poles that face you, with a half width of {HALF_WIDTH:g}°."
    )
    if present > _MAX_PHASES:
        text += f"\nThe {_MAX_PHASES} commonest of {present} phases."
    return [*found, [charts.note(text)]]


def _levels(highest: float) -> list[float]:
    """Return contour levels that grow by factors, so a weak figure shows beside a sharp one."""
    levels = next((each for each in _LEVELS if highest <= each[-1]), _LEVELS[-1])
    return levels[: max(int(np.searchsorted(levels, highest)), 6) + 1]


def _planes_of(laue: str) -> dict[str, Plane]:
    """Return the planes to draw, by their titles. None depends on the lengths of the cell."""
    if laue.startswith("m-3"):
        return {"{100}": (1, 0, 0), "{110}": (1, 1, 0), "{111}": (1, 1, 1)}
    if laue.startswith(("-3", "6")):
        return {"(0001)": (0, 0, 1), "{10−10}": (1, 0, 0), "{11−20}": (1, 1, 0)}
    if laue.startswith("4"):
        return {"(001)": (0, 0, 1), "{100}": (1, 0, 0), "{110}": (1, 1, 0)}
    return {"(100)": (1, 0, 0), "(010)": (0, 1, 0), "(001)": (0, 0, 1)}


def normals(phase: Phase, plane: Plane) -> NDArray[np.float64]:
    """Return the unit normals of a plane and its equivalents, with one of each opposite pair."""
    reciprocal = np.linalg.inv(cell_basis(frames.cell_for_frames(phase), str(phase.frame))).T
    normal = reciprocal @ plane
    group = Rotation.from_quat(rotations(str(phase.laue)), scalar_first=True)
    copies = group.apply(normal / np.linalg.norm(normal))
    return np.asarray(copies[~np.tril(abs(copies @ copies.T) > 1 - 1e-9, -1).any(axis=1)])


def density(crystals: Rotation, directions: NDArray[Any]) -> NDArray[np.float64]:
    """Return the density of the crystals' `directions` at `PLACES`, in multiples of random."""
    counts = np.zeros(_BINS**2)
    for direction in directions:
        poles = crystals.apply(direction)
        places = poles[:, :2] * (np.copysign(1, -poles[:, 2:]) / np.sqrt(1 + abs(poles[:, 2:])))
        squares = np.clip((places + 1) / 2 * _BINS, 0, _BINS - 1).astype(np.intp)
        counts += np.bincount(squares @ [_BINS, 1], minlength=_BINS**2)
    used = np.flatnonzero(counts)
    sources = _on_sphere((np.column_stack(np.divmod(used, _BINS)) + 0.5) * 2 / _BINS - 1)
    weights = (counts[used] / counts.sum()).astype(np.float32)
    sums = [_bell(spoke @ sources.T) @ weights for spoke in _on_sphere(PLACES)]
    # On a sphere, the cosine of the angle to a fixed direction is evenly distributed.
    return np.array(sums, np.float64) / _bell((np.arange(10**5) + 0.5) / 10**5).mean()


def _bell(cosines: NDArray[Any]) -> NDArray[Any]:
    # The limit avoids numbers so small that the processor slows down.
    return np.asarray(np.exp(np.maximum(_SHARPNESS * (cosines * cosines - 1), -30)))


def _on_sphere(places: NDArray[Any]) -> NDArray[np.float32]:
    squared = np.square(places).sum(axis=-1, keepdims=True)
    return np.concatenate([places * np.sqrt(2 - squared), squared - 1], -1, dtype=np.float32)


def _panel(
    title: str, densities: NDArray[Any], levels: list[float], colours: NDArray[Any]
) -> Panel:
    def draw(axes: Axes) -> None:
        axes.contourf(PLACES[..., 0], PLACES[..., 1], densities, levels, colors=colours)
        axes.add_patch(Circle((0, 0), 1, fill=False, color=TEXT_COLOUR, lw=0.7, clip_on=False))
        axes.text(1.04, 0, "x", va="center", size=8)
        axes.text(0, 1.03, "y", ha="center", va="top", size=8)
        axes.set(xlim=(-1, 1), ylim=(1, -1))
        axes.set_axis_off()

    title = f"{title}, up to {densities.max():.1f}"
    return Panel(title, width=_SIDE, height=_SIDE, draw=draw, margins=(0, 0.15, 0.2))
