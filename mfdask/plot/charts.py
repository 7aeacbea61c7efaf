"""Panels other than maps: legends, the entropy curve and the distribution of grain sizes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from mfdask.plot.sheet import ACCENT, Panel, printable

MOST_ENTRIES = 64
_MARGINS = (0.7, 0.45, 0.15)
_PLAIN = "{:g}".format


def legend(title: str, names: Sequence[str], colours: NDArray[Any], width: float) -> Panel:
    """A swatch beside each name, in as many rows as it takes."""
    names = [printable(name, 36) for name in names]
    cell = 0.42 + 0.075 * max(map(len, names))
    columns = max(1, min(len(names), int(width / cell)))
    rows = math.ceil(len(names) / columns)

    def draw(axes: Axes) -> None:
        axes.set(xlim=(0, columns * cell), ylim=(rows, 0))
        axes.set_axis_off()
        for n, (name, colour) in enumerate(zip(names, colours / 255, strict=True)):
            x, y = n % columns * cell, n // columns
            box = Rectangle((x, y + 0.1), 0.24, 0.8, fc=colour, ec="0.5", lw=0.4, clip_on=False)
            axes.add_patch(box)
            axes.text(x + 0.29, y + 0.53, name, va="center", size=8)

    return Panel(title, columns * cell, 0.24 * rows, draw)


def grey_bar(low: float, high: float) -> Panel:
    def draw(axes: Axes) -> None:
        axes.imshow([np.arange(256)], cmap="gray", extent=(low, high, 0, 1), aspect="auto")
        axes.set_yticks([])
        axes.set_xticks([low, high], [f"{low:.4g}", f"{high:.4g}"])
        axes.spines[:].set_visible(True)

    return Panel("", 2.4, 0.14, draw, (0.25, 0.22, 0.3))


def note(text: str) -> Panel:
    def draw(axes: Axes) -> None:
        axes.set_axis_off()
        axes.text(0, 0.5, text, va="center", size=8, color="0.35")

    lines = text.splitlines()
    return Panel("", 0.062 * max(map(len, lines)), 0.16 * len(lines), draw)


def entropy(values: NDArray[Any], tolerance: float | None) -> Panel:
    def draw(axes: Axes) -> None:
        marker = "." if len(values) <= 80 else ""
        axes.plot(np.arange(len(values)) + 1, values, color=ACCENT, marker=marker)
        if tolerance and len(values) > 1 and math.isfinite(tolerance):
            axes.axhline(tolerance, color="0.5", linestyle="--", linewidth=0.8, label="tolerance")
            axes.legend(frameon=False)
        # Less than two decades would leave a logarithmic axis with hardly a number.
        if values.max() > 100 * values[values > 0].min(initial=np.inf):
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _PLAIN(value)))
            axes.yaxis.set_minor_formatter(NullFormatter())
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="iteration", ylabel="mean entropy", xlim=(0, len(values) + 1))

    # Its ticks can be as long as 0.000125.
    return Panel("Convergence", 3.8, 2.4, draw, (0.9, *_MARGINS[1:]))


def grain_sizes(
    diameters: NDArray[Any],
    unit: str,
    weights: NDArray[Any],
    measure: str,
    phases: Sequence[tuple[str, NDArray[np.bool_], NDArray[Any]]],
) -> Panel:
    """A histogram in per cent of `measure`, stacked by phase: its name, grains and colour."""

    def draw(axes: Axes) -> None:
        count = int(np.clip(math.sqrt(len(diameters)) * 1.5, 5, 40))
        edges, base = np.linspace(0, diameters.max() * 1.001, count + 1), np.zeros(count)
        for _, own, colour in phases:
            share = np.histogram(diameters[own], edges, weights=weights[own] / weights.sum())[0]
            style: dict[str, Any] = {"color": colour / 255, "edgecolor": "w", "linewidth": 0.5}
            axes.bar(edges[:-1], 100 * share, np.diff(edges), base, align="edge", **style)
            base += 100 * share
        if len(phases) > 1:
            axes.legend(axes.containers, [printable(p[0], 24) for p in phases], frameon=False)
        axes.set_xlabel(f"equivalent diameter ({printable(unit, 12)})")
        axes.set(ylabel=f"% of the {measure}", xlim=(0, edges[-1]))

    return Panel(
        f"Sizes of {len(diameters):,} grains, as shares of the {measure}", 3.8, 2.4, draw, _MARGINS
    )
