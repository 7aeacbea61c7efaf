"""The images of what is measured on grains: KAM, GROD, and the backgrounds of boundaries."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from mfdask.plot import charts
from mfdask.plot.colouring import WHITE
from mfdask.plot.layout import Panel
from mfdask.plot.maps import inches_per_unit, map_panel
from mfdask.plot.palette import as_bytes
from mfdask.plot.scene import CONTRASTS, Scene

# The maps of angles, by their names in a result.
TITLES = {
    "kam": "Kernel average misorientation (KAM)",
    "grod": "Grain reference orientation deviation (GROD)",
}
_COLOURS = "viridis"
# Black lines would not show on the dark colours of small angles.
OUTLINE = (245, 245, 245)
_NOT_MEASURED = (150, 150, 150)
_NO_GRAIN = (232, 232, 232)
# Under boundaries, the darkest grey is this light, so that black lines show.
_DARKEST = 0.3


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


def boundary_panels(scene: Scene) -> list[Panel]:
    """Return the maps of the boundaries between white grains."""
    colours = np.array([_NO_GRAIN, WHITE], np.uint8)
    images = [colours[(ids >= 0).astype(np.intp)] for ids in scene.boundary_maps.grains]
    return _panels(scene, "Boundaries", images)


def contrast_panels(scene: Scene) -> list[Panel]:
    """Return the maps of the band contrast, with the boundaries if the scene has grains."""
    assert scene.field is not None
    name = str(scene.contrast)
    slices = scene.boundary_maps.slices if scene.has_grains else scene.slices
    arrays = [each.read(scene.field[name]).astype(np.float64) for each in slices]
    # Many files have 0 for every unindexed point, which must not decide the range.
    values = np.concatenate([array[np.isfinite(array) & (array != 0)] for array in arrays])
    low, high = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 0)
    darkest = _DARKEST if scene.has_grains else 0
    images = []
    for array in arrays:
        shades = np.clip((array - low) / (high - low), 0, 1) if high > low else 0 * array + 0.7
        shades = np.where(np.isfinite(array), darkest + (1 - darkest) * shades, 1)
        images.append(as_bytes(shades)[..., None].repeat(3, axis=-1))
    title = f"Over the {CONTRASTS[name]}" if scene.has_grains else CONTRASTS[name].capitalize()
    return _panels(scene, title, images)


def _panels(scene: Scene, title: str, images: Sequence[NDArray[np.uint8]]) -> list[Panel]:
    slices = scene.boundary_maps.slices if scene.has_grains else scene.slices
    curves = scene.boundary_maps.curves if scene.has_grains else [[] for _ in slices]
    scale = inches_per_unit(slices)
    return [
        map_panel(title, each, image, scale=scale, outlines=(), curves=lines)
        for each, image, lines in zip(slices, images, curves, strict=True)
    ]
