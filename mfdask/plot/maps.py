"""One plane as a panel: its colours, its boundaries and a scale bar."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from mfdask.plot.cuts import Cut
from mfdask.plot.sheet import INK, Panel, printable

Colour = tuple[int, int, int]
GRAIN_BOUNDARY, PHASE_BOUNDARY = (25, 25, 25), (255, 255, 255)
# Lines that cover more of a map than this hide it.
_MOST_INK = 0.3
_LINE = 0.008  # inches


def inches_per_unit(cuts: Sequence[Cut]) -> float:
    """One scale for all the slices of a volume."""
    longest = max(axis.length for cut in cuts for axis in (cut.down, cut.across))
    if len(cuts) == 1 and cuts[0].across.length > 2.5 * cuts[0].down.length:
        return 9.35 / longest
    return (4.6 if len(cuts) == 1 else 3.1) / longest


def map_panel(
    title: str,
    cut: Cut,
    scale: float,
    colours: NDArray[np.uint8],
    outlines: Sequence[tuple[NDArray[Any], Colour]] = (),
) -> Panel:
    """`outlines` are arrays of regions, whose borders are drawn in the colour beside them."""

    def draw(axes: Axes) -> None:
        image = colours if cut.down.dim is None else _painted(cut, colours, outlines, width)
        length = cut.across.length + cut.across.step * 0.5 * bool(cut.hexagonal)
        blend = "nearest" if cut.down.dim is None else "antialiased"
        axes.imshow(image, extent=(0, length, 1, 0), aspect="auto", interpolation=blend)
        if cut.down.dim is None:
            axes.set_yticks([])
            axes.set_xlabel(printable(cut.across.unit or "pixels"), labelpad=1)
            return
        axes.set_axis_off()
        if cut.across.unit:
            _scale_bar(axes, length, cut.across.unit, width, height)
        places = [(0.03, 0.5), (0.97, 0.5), (0.5, 1 - 0.09 / height), (0.5, 0.08 / height)]
        for letter, (x, y) in zip(cut.across.ends + cut.down.ends, places, strict=False):
            text = axes.text(x, y, letter, color="w", size=8, transform=axes.transAxes)
            text.set(
                ha="center", va="center", path_effects=[withStroke(linewidth=1.5, foreground="k")]
            )

    if cut.down.dim is None:
        return Panel(title, 8, 0.6, draw, (0.1, 0.4, 0.15))
    # A sliver is stretched until it can be seen.
    width, height = (max(0.2, axis.length * scale) for axis in (cut.across, cut.down))
    title = ", ".join(filter(None, (title, cut.name)))
    margins = (0, 0.18 * bool(cut.across.unit), max(0, min(2.4, 0.08 * len(title)) - width))
    return Panel(title, width, height, draw, margins)


def _painted(
    cut: Cut,
    colours: NDArray[np.uint8],
    outlines: Sequence[tuple[NDArray[Any], Colour]],
    inches: float,
) -> NDArray[np.uint8]:
    rows, columns, factor = cut.enlarged(*colours.shape[:2])
    image = colours[rows, columns]
    for regions, colour in outlines:
        fine = regions[rows, columns]
        below, beside = fine[1:] != fine[:-1], fine[:, 1:] != fine[:, :-1]
        if colour == PHASE_BOUNDARY:
            # The rim of a hole parts no two phases.
            below &= (fine[1:] >= 0) & (fine[:-1] >= 0)
            beside &= (fine[:, 1:] >= 0) & (fine[:, :-1] >= 0)
        line = np.zeros(fine.shape, bool)
        line[1:] |= below
        line[:, 1:] |= beside
        thickness = min(round(fine.shape[1] / inches * _LINE), factor // 2)
        if thickness > 1 and line.mean() * thickness < _MOST_INK / 2:
            line = maximum_filter(line, thickness)
        if line.mean() < _MOST_INK:
            image[line] = colour
    return image


def _scale_bar(axes: Axes, length: float, unit: str, width: float, height: float) -> None:
    """Under the map, where it hides nothing."""
    power = 10.0 ** math.floor(math.log10(length / 4))
    bar = max(n * power for n in (1, 2, 5) if n * power <= length / 4 * (1 + 1e-9))
    top, thickness = 1 + 0.09 / height, 0.05 / height
    axes.add_patch(Rectangle((0, top), bar, thickness, color=INK, linewidth=0, clip_on=False))
    text = f"{bar:g} {printable(unit, 12)}"
    axes.text(bar + 0.06 * length / width, top + 0.6 * thickness, text, va="center", size=8)
