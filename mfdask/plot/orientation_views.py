"""The views that any map of orientations has: its phases, its contrast and its pole figures."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.plot import charts, pole_figures
from mfdask.plot.colouring import BLACK, WHITE
from mfdask.plot.layout import Rows, arrange
from mfdask.plot.maps import map_panels
from mfdask.plot.orientations import phase_names, phase_numbers
from mfdask.plot.palette import as_bytes, distinct_colours
from mfdask.plot.point_sample import sample_points
from mfdask.plot.scene import CONTRASTS, Images, ResultScene, Scene
from mfdask.plot.slices import GridSlice


def phases_view(scene: Scene) -> Rows:
    names = ["not indexed", *phase_names(scene.attrs)]
    # The last row is for the number -1, which stands for a pixel that is not drawn.
    colours = np.vstack([BLACK, distinct_colours(np.arange(len(names) - 1)), WHITE]).astype("u1")
    maps = []
    present: set[int] = set()

    def add_maps(title: str, phases: list[NDArray[Any]], outlines: Any) -> None:
        images = [colours[numbers] for numbers in phases]
        maps.append(map_panels(scene.slices, title, images, outlines=outlines))
        present.update(int(n) for numbers in phases for n in np.unique(numbers) if n >= 0)

    if scene.field is not None:
        phases = [np.where(s.inside, phase_numbers(s.points), -1) for s in scene.input_slices]
        add_maps("Input: phases", [np.where(n < len(names), n, 0) for n in phases], None)
    if isinstance(scene, ResultScene):
        add_maps(f"{scene.count_text()}: phases", scene.result_phases(), scene.outlines())
    shown = sorted(present) or [0]
    shown_names = [names[n] for n in shown]
    return arrange(maps, lambda width: [charts.legend(shown_names, colours[shown], width)])


def contrast_view(scene: Scene) -> Rows:
    title = CONTRASTS[str(scene.contrast)].capitalize()
    return arrange([map_panels(scene.slices, title, contrast_images(scene, scene.slices))])


def contrast_images(scene: Scene, slices: Sequence[GridSlice], darkest: float = 0) -> Images:
    """Return the band contrast on some slices, in greys from `darkest` to 1."""
    assert scene.field is not None
    arrays = [each.read(scene.field[scene.contrast]).astype(np.float64) for each in slices]
    # Many files have 0 for every unindexed point, which must not decide the range.
    values = np.concatenate([array[np.isfinite(array) & (array != 0)] for array in arrays])
    low, high = np.quantile(values, [0.01, 0.99]) if len(values) else (0, 0)
    images = []
    for array in arrays:
        shades = np.clip((array - low) / (high - low), 0, 1) if high > low else 0 * array + 0.7
        shades = np.where(np.isfinite(array), darkest + (1 - darkest) * shades, 1)
        images.append(as_bytes(shades)[..., None].repeat(3, axis=-1))
    return images


def poles_view(scene: Scene) -> Rows:
    field, mask = scene.field, None
    assert field is not None
    if "mask" in field.coords:
        sizes = {dim: field.sizes[dim] for dim in field.dims[:-1]}
        mask = scene.in_region(field["mask"].variable.set_dims(sizes).astype(bool))
    return pole_figures.rows(sample_points(scene.in_region(field), mask), scene.attrs)
