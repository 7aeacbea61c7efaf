"""Drawing one slice as a panel, with its colours, its boundaries and a scale bar."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from mfdask.plot.layout import TEXT_COLOUR, Panel, printable
from mfdask.plot.slices import GridSlice

Colour = tuple[int, int, int]
# An outline is an array of region numbers, and the colour of the lines between those regions.
Outline = tuple[NDArray[Any], Colour]

GRAIN_BOUNDARY = (25, 25, 25)
PHASE_BOUNDARY = (255, 255, 255)
# Lines that cover a larger share of a map would hide it, and are left out.
_MAX_LINE_SHARE = 0.3
_LINE_INCHES = 0.008


class Curves(NamedTuple):
    """Smooth lines of one colour."""

    points: NDArray[Any]  # (down, across) as shares of the slice, with NaN between two lines
    colour: NDArray[Any]  # from 0 to 255
    inches: float  # their width


def inches_per_unit(slices: Sequence[GridSlice]) -> float:
    """Return the scale at which maps are drawn. It is the same for all slices of a volume."""
    longest = max(axis.length for each in slices for axis in (each.down, each.across))
    if len(slices) == 1 and slices[0].across.length > 2.5 * slices[0].down.length:
        return 9.35 / longest
    return (4.6 if len(slices) == 1 else 3.1) / longest


def map_panels(
    slices: Sequence[GridSlice],
    title: str,
    images: Sequence[NDArray[np.uint8]],
    *,
    outlines: Sequence[Sequence[Outline]] | None = None,
    curves: Sequence[Sequence[Curves]] | None = None,
) -> list[Panel]:
    """Return a panel for each slice. The other sequences have an entry for each."""
    scale, none = inches_per_unit(slices), [()] * len(slices)
    of_slices = zip(slices, images, outlines or none, curves or none, strict=True)
    return [_map_panel(title, *each, scale=scale) for each in of_slices]


def _map_panel(
    title: str,
    grid_slice: GridSlice,
    colours: NDArray[np.uint8],
    outlines: Sequence[Outline],
    curves: Sequence[Curves],
    *,
    scale: float,
) -> Panel:
    """Return the panel of a slice. `colours` has shape (rows, columns, 3)."""
    across, down = grid_slice.across, grid_slice.down
    length = across.length + (across.step * 0.5 if grid_slice.hexagonal else 0)
    extent = (0, length, 1, 0)

    def draw_line(axes: Axes) -> None:
        axes.imshow(colours, extent=extent, aspect="auto", interpolation="nearest")
        axes.set_yticks([])
        axes.set_xlabel(printable(across.unit or "pixels"), labelpad=1)

    if grid_slice.is_line:
        return Panel(title, width=8, height=0.6, draw=draw_line, margins=(0.1, 0.4, 0.15))

    # A very thin slice is stretched until it can be seen.
    width, height = (max(0.2, axis.length * scale) for axis in (across, down))

    def draw(axes: Axes) -> None:
        image = _with_outlines(grid_slice, colours, outlines, width=width)
        axes.imshow(image, extent=extent, aspect="auto", interpolation="antialiased")
        for points, colour, inches in curves:
            style: Any = {"color": colour / 255, "lw": 72 * inches}
            axes.plot(points[:, 1] * length, points[:, 0], scalex=False, scaley=False, **style)
        if curves:
            axes.add_patch(
                Rectangle((0, 0), length, 1, fill=False, ec="0.6", lw=0.5, clip_on=False)
            )
        axes.set_axis_off()
        if across.unit:
            _draw_scale_bar(axes, length, across.unit, width=width, height=height)
        places = [(0.03, 0.5), (0.97, 0.5), (0.5, 1 - 0.09 / height), (0.5, 0.08 / height)]
        for letter, (x, y) in zip(across.end_letters + down.end_letters, places, strict=False):
            text = axes.text(x, y, letter, color="w", size=8, transform=axes.transAxes)
            text.set(
                ha="center", va="center", path_effects=[withStroke(linewidth=1.5, foreground="k")]
            )

    title = ", ".join(filter(None, (title, grid_slice.name)))
    room_for_title = max(0, 0.08 * len(printable(title)) - width)
    margins = (0, 0.18 if across.unit else 0, room_for_title)
    return Panel(title, width=width, height=height, draw=draw, margins=margins)


def _with_outlines(
    grid_slice: GridSlice, colours: NDArray[np.uint8], outlines: Sequence[Outline], *, width: float
) -> NDArray[np.uint8]:
    """Return the colours on a finer raster, with the outlines drawn in. `width` is in inches."""
    rows, columns, factor = grid_slice.enlarged(*colours.shape[:2])
    image = colours[rows, columns]
    for regions, colour in outlines:
        fine = regions[rows, columns]
        differs_down = fine[1:] != fine[:-1]
        differs_across = fine[:, 1:] != fine[:, :-1]
        if colour == PHASE_BOUNDARY:
            # The rim of a hole is not a boundary between two phases.
            differs_down &= (fine[1:] >= 0) & (fine[:-1] >= 0)
            differs_across &= (fine[:, 1:] >= 0) & (fine[:, :-1] >= 0)
        line = np.zeros(fine.shape, bool)
        line[1:] |= differs_down
        line[:, 1:] |= differs_across
        thickness = min(round(fine.shape[1] / width * _LINE_INCHES), factor // 2)
        if thickness > 1 and line.mean() * thickness < _MAX_LINE_SHARE / 2:
            line = maximum_filter(line, thickness)
        if line.mean() < _MAX_LINE_SHARE:
            image[line] = colour
    return image


def _draw_scale_bar(axes: Axes, length: float, unit: str, *, width: float, height: float) -> None:
    """Draw a bar of a round length under the map, where it hides nothing.

    The map is `length` wide in its own unit, and `width` and `height` are in inches.
    """
    power = 10.0 ** math.floor(math.log10(length / 4))
    bar = max(n * power for n in (1, 2, 5) if n * power <= length / 4 * (1 + 1e-9))
    top = 1 + 0.09 / height
    thickness = 0.05 / height
    axes.add_patch(
        Rectangle((0, top), bar, thickness, color=TEXT_COLOUR, linewidth=0, clip_on=False)
    )
    text = f"{bar:g} {printable(unit, 12)}"
    axes.text(bar + 0.06 * length / width, top + 0.6 * thickness, text, va="center", size=8)
