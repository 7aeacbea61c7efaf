"""The images of the angles within grains: KAM, GROD, and the misfit of children."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from mfdask.plot import charts
from mfdask.plot.colouring import WHITE
from mfdask.plot.layout import Panel

# The maps of angles, by their names in a result.
TITLES = {
    "kam": "Kernel average misorientation (KAM)",
    "grod": "Grain reference orientation deviation (GROD)",
    "misfit": "Misfit to the nearest variant of the parent",
}
_COLOURS = "viridis"
# Black lines would not show on the dark colours of small angles.
OUTLINE = (245, 245, 245)
_NOT_MEASURED = (150, 150, 150)


def short_name(name: str) -> str:
    return name.upper() if name.upper() in TITLES[name] else name


def angle_images(
    arrays: Sequence[NDArray[Any]], grains: Sequence[NDArray[Any]]
) -> tuple[list[NDArray[np.uint8]], list[Panel]]:
    """Return the image of each slice of a map of angles, and their key."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    # A few points beside boundaries are far above the rest, and would leave the map dark.
    usual = np.quantile(values, 0.99) if len(values) else 0
    ticks = MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]).tick_values(
        0, max(float(f"{usual:.4g}"), 0.01)
    )
    high, shades = ticks[-1], matplotlib.colormaps[_COLOURS]
    images = []
    for array, ids in zip(arrays, grains, strict=True):
        image = shades(array / high, bytes=True)[..., :3]
        image[np.isnan(array)] = _NOT_MEASURED
        image[ids < 0] = WHITE
        images.append(image)
    marks = [f"{tick:g}" for tick in ticks]
    if values.max(initial=0) > high:
        marks[-1] = f"≥ {marks[-1]}"
    keys = [charts.colour_bar(shades(np.linspace(0, 1, 256)), marks, "degrees")]
    if len(values) < sum(np.count_nonzero(ids >= 0) for ids in grains):
        keys.append(charts.legend(["no value"], np.array([_NOT_MEASURED]), 2, title=" "))
    return images, keys
