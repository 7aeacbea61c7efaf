"""Panels other than maps: legends, keys, notes and the entropy curve."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from mfdask.plot.layout import CURVE_COLOUR, Panel, printable


def legend(names: Sequence[str], colours: NDArray[Any], width: float, *, title: str = "") -> Panel:
    """Return a panel with a swatch beside each name, in rows that are at most `width` inches."""
    names = [printable(name, 36) for name in names]
    column_width = 0.42 + 0.075 * max(map(len, names))
    columns = max(1, min(len(names), int(width / column_width)))
    rows = math.ceil(len(names) / columns)
    used = max(columns * column_width, min(0.08 * len(title), width))

    def draw(axes: Axes) -> None:
        axes.set(xlim=(0, used), ylim=(rows, 0))
        axes.set_axis_off()
        for n, (name, colour) in enumerate(zip(names, colours / 255, strict=True)):
            x, y = n % columns * column_width, n // columns
            box = Rectangle((x, y + 0.1), 0.24, 0.8, fc=colour, ec="0.5", lw=0.4, clip_on=False)
            axes.add_patch(box)
            axes.text(x + 0.29, y + 0.53, name, va="center", size=8)

    return Panel(title, width=used, height=0.24 * rows, draw=draw)


def grey_bar(low: float, high: float) -> Panel:
    """Return the key of a grey map, which runs from black at `low` to white at `high`."""

    def draw(axes: Axes) -> None:
        axes.imshow([np.arange(256)], cmap="gray", extent=(low, high, 0, 1), aspect="auto")
        axes.set_yticks([])
        axes.set_xticks([low, high], [f"{low:.4g}", f"{high:.4g}"])
        axes.spines[:].set_visible(True)

    return Panel("", width=2.4, height=0.14, draw=draw, margins=(0.25, 0.22, 0.3))


def colour_bar(colours: NDArray[Any], marks: Sequence[str], label: str) -> Panel:
    """Return an upright key. Its colours and its evenly spaced marks are listed from the bottom."""

    def draw(axes: Axes) -> None:
        extent = (0, 1, 0, len(marks) - 1)
        axes.imshow(colours[::-1, None], extent=extent, aspect="auto", interpolation="nearest")
        axes.set_xticks([])
        axes.set_yticks(range(len(marks)), marks, size=8)
        axes.yaxis.tick_right()
        axes.set_ylabel(label)
        axes.spines[:].set_visible(True)

    # A blank title keeps the bar level with the maps beside it.
    return Panel(" ", width=0.14, height=2.2, draw=draw, margins=(0.3, 0.1, 0.55))


def heading(text: str) -> Panel:
    """Return a panel with the title of the row below it."""

    def draw(axes: Axes) -> None:
        axes.set_axis_off()
        axes.text(0, 0, text, size=10, weight="bold")

    return Panel("", width=0.09 * len(text), height=0.16, draw=draw)


def note(text: str) -> Panel:
    """Return a panel with a few lines of small text."""

    def draw(axes: Axes) -> None:
        axes.set_axis_off()
        axes.text(0, 0.5, text, va="center", size=8, color="0.35")

    lines = text.splitlines()
    return Panel("", width=0.062 * max(map(len, lines)), height=0.16 * len(lines), draw=draw)


def entropy(values: NDArray[Any], tolerance: float | None) -> Panel:
    """Return the chart of the mean entropy after each iteration."""

    def draw(axes: Axes) -> None:
        marker = "." if len(values) <= 80 else ""
        axes.plot(np.arange(len(values)) + 1, values, color=CURVE_COLOUR, marker=marker)
        if tolerance and len(values) > 1 and math.isfinite(tolerance):
            axes.axhline(tolerance, color="0.5", linestyle="--", linewidth=0.8, label="tolerance")
            axes.legend(frameon=False)
        # Over less than two decades, a logarithmic axis would have hardly any numbers.
        if values.max() > 100 * values[values > 0].min(initial=np.inf):
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="iteration", ylabel="mean entropy", xlim=(0, len(values) + 1))

    # The left margin is wide, because the numbers there can be as long as 0.000125.
    return Panel("Convergence", width=3.8, height=2.4, draw=draw, margins=(0.9, 0.45, 0.15))
