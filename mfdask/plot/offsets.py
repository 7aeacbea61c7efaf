"""The view `offsets`: how the maps of an assembled field were moved, and how well they agree."""

import re
from collections.abc import Mapping
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from mfdask.plot import charts
from mfdask.plot.layout import CURVE_COLOUR, Panel, Rows, printable
from mfdask.plot.scene import Scene

_LOST_COLOUR, _SECOND_COLOUR = "#d1372c", "#e08a1e"
_SCALE = colormaps["viridis"]
_MARGINS = (0.6, 0.45, 0.1)
# More tiles leave no room for their names, or for a number on each pair.
_MOST_NAMED = 36
_LONGEST_NAME = 16

Record = Mapping[str, Any]


def offsets_view(scene: Scene) -> Rows:
    """Draw the attribute ``assembly`` of a field."""
    record = scene.attrs["assembly"]
    lost = len(record["pairs"]) - sum(record["registered"])
    text = "Agreement is the share of overlapping points with the same phase, and within 5°."
    text += f"\nRed: {lost} pair(s) that could not be registered." if lost else ""
    rows = _stack_rows(record) if record["layout"] == "slices" else _tile_rows(record)
    return [*rows, [charts.note(text)]]


def _pairs_of(record: Record) -> tuple[NDArray[np.intp], NDArray[np.bool_], NDArray[np.float64]]:
    """Return the maps of each pair, whether it was registered, and its agreement in per cent."""
    pairs = np.array(record["pairs"], np.intp).reshape(-1, 2)
    return pairs, np.array(record["registered"], bool), 100 * np.array(record["agreement"], float)


def _tile_rows(record: Record) -> Rows:
    height, width = np.add(record["offset"], record["shape"]).max(axis=0)
    wide, high = np.maximum(np.array([width, height]) * min(4.0 / width, 4.5 / height), 1)
    colours = _SCALE(np.linspace(0, 1, 64))[:, :3]
    return [
        [
            Panel("Moves from the stated places", wide, high, partial(_moves, record), _MARGINS),
            Panel("Agreement of each pair", wide, high, partial(_links, record), _MARGINS),
            charts.colour_bar(colours, ["0", "50", "100"], "agreement (%)"),
        ]
    ]


def _outlines(record: Record, axes: Axes) -> NDArray[np.float64]:
    """Draw the tiles, and return x and y of their centres."""
    corners, sizes = (np.array(record[key])[:, ::-1] for key in ("offset", "shape"))
    outlines = corners[:, None] + sizes[:, None] * [(0, 0), (1, 0), (1, 1), (0, 1)]
    axes.add_collection(PolyCollection(list(outlines), fc=(0, 0, 0, 0.07), ec="0.6", lw=0.4))
    width, height = (corners + sizes).max(axis=0)
    axes.set(xlim=(0, width), ylim=(height, 0), xlabel="x (pixels)", ylabel="y (pixels)")
    return np.asarray(corners + sizes / 2)


def _labels(files: list[str]) -> list[str]:
    """Return the names of the tiles. Long ones keep only the words in which they differ."""
    names = [re.sub(r"\.\w+$", "", file) for file in files]
    if max(map(len, names)) <= _LONGEST_NAME:
        return names
    places = zip_longest(*(re.split(r"[\W_]+", name) for name in names), fillvalue="")
    differing = [words for words in places if len(set(words)) > 1]
    return [" ".join(words) for words in zip(*differing, strict=True)] or names


def _moves(record: Record, axes: Axes) -> None:
    centres = _outlines(record, axes)
    shifts = np.array(record["shift"])[:, ::-1]
    longest = np.hypot(*shifts.T).max()
    factor = max(int(0.35 * np.median(np.min(record["shape"], axis=1)) / max(longest, 1)), 1)
    arrows: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1 / factor}
    axes.quiver(*centres.T, *shifts.T, color=CURVE_COLOUR, width=0.005, pivot="tip", **arrows)
    axes.set_xlabel(
        f"x (pixels); arrows are {factor} times as long" if factor > 1 else "x (pixels)"
    )
    if len(centres) <= _MOST_NAMED:
        size = 8 if len(centres) <= 12 else 5
        named = zip(_labels(record["file"]), record["shape"], centres, shifts, strict=True)
        for name, (height, _), (x, y), (dx, dy) in named:
            text = f"{printable(name, _LONGEST_NAME)}\ny {dy:+g}, x {dx:+g}"
            # The text stands on the side that the arrow leaves free.
            below = 0.2 * height * (1 if dy >= 0 else -1)
            axes.text(x, y + below, text, ha="center", va="center", size=size, clip_on=True)


def _links(record: Record, axes: Axes) -> None:
    centres = _outlines(record, axes)
    pairs, is_found, shares = _pairs_of(record)
    lines = centres[pairs]
    width = float(np.clip(25 / len(centres) ** 0.5, 0.5, 4))
    colours = _SCALE(np.nan_to_num(shares[is_found]) / 100)
    axes.add_collection(LineCollection(list(lines[is_found]), colors=colours, lw=width))
    axes.add_collection(
        LineCollection(list(lines[~is_found]), colors=_LOST_COLOUR, lw=width / 2, ls="--")
    )
    if len(centres) <= _MOST_NAMED:
        box = {"fc": "white", "ec": "none", "pad": 1}
        # Off the middle, the numbers of two diagonals do not cover each other.
        for (x, y), share in zip(0.56 * lines[:, 0] + 0.44 * lines[:, 1], shares, strict=True):
            text = f"{share:.0f}" if share >= 0 else "none"
            axes.text(x, y, text, ha="center", va="center", size=7, bbox=box)


def _stack_rows(record: Record) -> Rows:
    count = len(record["file"])
    marker = "." if count <= 80 else ""

    def along_stack(axes: Axes, label: str) -> None:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlim=(-0.5, count - 0.5), xlabel="slice", ylabel=label)

    def shifts(axes: Axes) -> None:
        curves = zip(
            np.transpose(record["shift"]), "yx", (CURVE_COLOUR, _SECOND_COLOUR), strict=True
        )
        for values, name, colour in curves:
            axes.plot(values, color=colour, marker=marker, label=name)
        axes.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        along_stack(axes, "pixels")

    def rotations(axes: Axes) -> None:
        axes.plot(record["rotation"], color=CURVE_COLOUR, marker=marker)
        along_stack(axes, "degrees")

    def agreements(axes: Axes) -> None:
        pairs, is_found, shares = _pairs_of(record)
        colours = np.where(is_found, CURVE_COLOUR, _LOST_COLOUR).tolist()
        first, last = pairs.T
        axes.hlines(np.nan_to_num(shares), first, last, colors=colours, lw=2.5, clip_on=False)
        axes.set_ylim(0, 100)
        along_stack(axes, "%")

    drawn = {"Moves from the stated places": shifts}
    drawn |= {"Rotation": rotations} if any(record["rotation"]) else {}
    drawn["Agreement of each pair"] = agreements
    return [[Panel(title, 6.0, 1.5, draw, _MARGINS)] for title, draw in drawn.items()]
