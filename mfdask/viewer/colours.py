"""The colours of `mfdask plot` as napari's maps for labels. There, 0 is a label and −1 is none."""

from typing import Any

import numpy as np
from napari.utils.colormaps import CyclicLabelColormap, DirectLabelColormap

from mfdask.plot.palette import distinct_colours

OPACITY = 0.5
# The colours of grains and objects repeat after this many.
_CYCLE = 251


def _opaque(places: Any) -> Any:
    return np.column_stack([distinct_colours(places) / 255, np.ones(len(places))])


def _direct(numbers: Any, places: Any, background: int) -> Any:
    colours = dict(zip(map(int, numbers), _opaque(places), strict=True))
    clear = dict.fromkeys([None, background], np.zeros(4))
    return DirectLabelColormap(color_dict=colours | clear, background_value=background)


def of_marks() -> Any:
    return _direct(range(1, 256), np.arange(255), background=0)


def of_labels(numbers: Any, are_drawn: bool) -> Any:
    """Return the colours of labels. Drawn classes count from 1, and keep their brush's colour."""
    return _direct(numbers, np.subtract(numbers, int(are_drawn and min(numbers) > 0)), -1)


def of_flags(values: list[int]) -> Any:
    return _direct(values, np.arange(len(values)), background=-1)


def outlined() -> dict[str, Any]:
    """Return the settings of a layer that shows only the boundaries of its regions, in black."""
    black = CyclicLabelColormap(colors=[(0, 0, 0, 0), (0, 0, 0, 1)], background_value=-1)
    return {"colormap": black, "opacity": 1, "contour": 1}


def of_regions() -> Any:
    # napari keeps the first colour for the background, and so gives 0 the last one.
    colours = np.vstack([np.zeros(4), _opaque(np.arange(1, _CYCLE + 1) % _CYCLE)])
    return CyclicLabelColormap(colors=colours, background_value=-1)
