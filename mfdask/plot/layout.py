"""Laying out rows of panels as one figure, and saving it. All lengths are in inches."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
TEXT_COLOUR = "#222222"
CURVE_COLOUR = "#2f6fb7"
MAX_WIDTH = 9.7
_GAP = 0.15
_TITLE_HEIGHT = 0.28
_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.color": TEXT_COLOUR,
    # The names of phases, axes and units come from users' files, and are not formulas.
    "text.parse_math": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
}


@dataclass(frozen=True)
class Panel:
    """A map, a chart or a key: its title, the size of its axes, and the function that draws it."""

    title: str
    width: float
    height: float
    draw: Callable[[Axes], None]
    margins: tuple[float, float, float] = (0, 0, 0)  # the room for ticks: left, below and right

    @property
    def title_height(self) -> float:
        return _TITLE_HEIGHT if self.title else 0

    @property
    def outer_width(self) -> float:
        left, _, right = self.margins
        return left + self.width + right

    @property
    def outer_height(self) -> float:
        _, below, _ = self.margins
        return below + self.height + self.title_height


Rows = Sequence[Sequence[Panel]]


def printable(text: object, longest: int = 60) -> str:
    """Return a text as one line without control characters, shortened if it is too long."""
    words = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return words if len(words) <= longest else words[: longest - 1] + "…"


def wrapped(panels: Sequence[Panel], width: float) -> list[list[Panel]]:
    """Arrange the panels in as many rows of this width as they need."""
    rows: list[list[Panel]] = []
    for panel in panels:
        if not rows or width_of([*rows[-1], panel]) > width + 1e-6:
            rows.append([])
        rows[-1].append(panel)
    return rows


def arrange(
    groups: Sequence[list[Panel]], keys_for: Callable[[float], list[Panel]] = lambda _: []
) -> Rows:
    """Arrange groups of maps, and then their keys. A group has one map for each slice.

    Single maps stand side by side, and the slices of a volume get a row for each group. `keys_for`
    takes the width that there is for the keys.
    """
    if all(len(group) == 1 for group in groups):
        groups = [[panel for group in groups for panel in group]]
    rows = [row for group in groups for row in wrapped(group, MAX_WIDTH)]
    width = max(4.6, *map(width_of, rows))
    keys = keys_for(width)
    if len(rows) == 1 and keys and width_of(keys) < 2.4:
        return [rows[0] + keys]
    return rows + wrapped(keys, width)


def width_of(row: Sequence[Panel]) -> float:
    return sum(panel.outer_width + _GAP for panel in row) - _GAP


def save(rows: Rows, file: Path | BinaryIO, suffix: str, *, dpi: int = 200) -> None:
    """Draw the panels, and write them in the format that `suffix` names."""
    figure(rows).savefig(file, format=suffix.lower()[1:], dpi=dpi, facecolor="white")


def figure(rows: Rows) -> Figure:
    """Draw the panels into a figure that a notebook can show."""
    with _own_style():
        return _figure(rows)


class _StyledFigure(Figure):
    """A figure that keeps its style when it is saved, and that notebooks show without pyplot."""

    def savefig(self, *arguments: Any, **settings: Any) -> None:
        with _own_style():
            super().savefig(*arguments, **settings)

    def _repr_png_(self) -> bytes:
        self.savefig(content := BytesIO(), format="png", dpi=110, facecolor="white")
        return content.getvalue()


@contextmanager
def _own_style() -> Iterator[None]:
    # The user's matplotlibrc is ignored. So is pyplot, so that no display is needed.
    style: Any = {k: v for k, v in matplotlib.rcParamsDefault.items() if k != "backend"} | _STYLE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", matplotlib.MatplotlibDeprecationWarning)
        # Letters that the font lacks are drawn as boxes, so the user needs no warning.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        with matplotlib.rc_context(style):
            yield


def _figure(rows: Rows) -> Figure:
    row_heights = [max(panel.outer_height for panel in row) for row in rows]
    width = max(max(map(width_of, rows)), 2.0) + 2 * _GAP
    height = sum(row_heights) + _GAP * (len(rows) + 1)
    figure = _StyledFigure(figsize=(width, height))
    top = height - _GAP
    for row, row_height in zip(rows, row_heights, strict=True):
        left = _GAP
        for panel in row:
            x = left + panel.margins[0]
            y = top - panel.title_height - panel.height
            axes = figure.add_axes(
                (x / width, y / height, panel.width / width, panel.height / height)
            )
            title = printable(panel.title, max(20, int(13 * panel.outer_width)))
            figure.text(left / width, (top - 0.17) / height, title, size=10)
            panel.draw(axes)
            left += panel.outer_width + _GAP
        top -= row_height + _GAP
    return figure
