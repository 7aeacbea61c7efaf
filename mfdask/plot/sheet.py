"""Rows of panels on one sheet, laid out in inches, and written to a file."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
INK, ACCENT = "#222222", "#2f6fb7"
_GAP, _TITLE = 0.15, 0.28
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.color": INK,
    # The names of phases, axes and units come from users' files.
    "text.parse_math": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}


@dataclass(frozen=True)
class Panel:
    title: str
    width: float
    height: float
    draw: Callable[[Axes], None]
    margins: tuple[float, float, float] = (0, 0, 0)  # for ticks: left, below and right

    @property
    def outer(self) -> tuple[float, float]:
        left, below, right = self.margins
        return left + self.width + right, below + self.height + _TITLE * bool(self.title)


Rows = Sequence[Sequence[Panel]]


def printable(text: object, longest: int = 60) -> str:
    words = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return words if len(words) <= longest else words[: longest - 1] + "…"


def wrapped(panels: Sequence[Panel], width: float) -> list[list[Panel]]:
    """The panels in as many rows of this width as they need."""
    rows: list[list[Panel]] = []
    for panel in panels:
        if not rows or width_of([*rows[-1], panel]) > width + 1e-6:
            rows.append([])
        rows[-1].append(panel)
    return rows


def width_of(row: Sequence[Panel]) -> float:
    return sum(panel.outer[0] + _GAP for panel in row) - _GAP


def save(rows: Rows, file: Path | BinaryIO, suffix: str, dpi: int = 200) -> None:
    # Whatever a user's matplotlibrc says, and without pyplot, so no display is needed.
    style: Any = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"} | _STYLE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", matplotlib.MatplotlibDeprecationWarning)
        # A name in a script that the font lacks shows as boxes, which says enough.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        with matplotlib.rc_context(style):
            _figure(rows).savefig(file, format=suffix.lower()[1:], dpi=dpi, facecolor="white")


def _figure(rows: Rows) -> Figure:
    heights = [max(panel.outer[1] for panel in row) for row in rows]
    width = max(max(map(width_of, rows)), 2.0) + 2 * _GAP
    height = sum(heights) + _GAP * (len(rows) + 1)
    figure, top = Figure(figsize=(width, height)), height - _GAP
    for row, row_height in zip(rows, heights, strict=True):
        left = _GAP
        for panel in row:
            x, y = left + panel.margins[0], top - _TITLE * bool(panel.title) - panel.height
            axes = figure.add_axes(
                (x / width, y / height, panel.width / width, panel.height / height)
            )
            title = printable(panel.title, max(20, int(13 * panel.outer[0])))
            figure.text(left / width, (top - 0.17) / height, title, size=10)
            panel.draw(axes)
            left += panel.outer[0] + _GAP
        top -= row_height + _GAP
    return figure
