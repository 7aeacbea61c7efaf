"""The views that ``--view`` chooses between, and those that any result has."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, unknown_choice
from mfdask.features import TENSOR_MANIFOLDS
from mfdask.io.results import kind_of
from mfdask.plot import charts
from mfdask.plot.colouring import Grey
from mfdask.plot.layout import Panel, Rows, arrange
from mfdask.plot.maps import GRAIN_BOUNDARY, PHASE_BOUNDARY, map_panels
from mfdask.plot.offsets import offsets_view
from mfdask.plot.orientation_views import contrast_images, contrast_view, phases_view, poles_view
from mfdask.plot.orientations import phase_names
from mfdask.plot.palette import distinct_colours
from mfdask.plot.scene import Images, ResultScene, Scene, Views, distinct_images
from mfdask.results import Map, all_kinds

# How much of the input the colours of an overlay hide.
_OPACITY = 0.4


def available(scene: Scene) -> Views:
    """Return the views that this scene has, with the default first."""
    has_result, has_field = isinstance(scene, ResultScene), scene.field is not None
    is_available = {
        "marks": scene.marks is not None and has_field,
        "compare": has_result and has_field,
        "result": has_result,
        "input": has_field,
        "overlay": has_result and has_field,
        "labels": has_result,
        "phases": scene.kind == "orientation",
        "contrast": scene.contrast is not None and not scene.slices[0].is_line,
        "poles": scene.kind == "orientation" and has_field,
        "offsets": "assembly" in scene.attrs,
        "entropy": isinstance(scene, ResultScene) and "entropy" in scene.result,
    }
    views = {name: view for name, view in _VIEWS.items() if is_available[name]}
    if isinstance(scene, ResultScene):
        maps = [each for each in kind_of(scene.result).maps if each.name in scene.result]
        views |= {each.name: partial(_map_view, each) for each in maps if each.is_view}
        views |= scene.own_views()
    return views


def draw(scene: Scene, view: str | None) -> Rows:
    """Return the panels of a view. With None, that is the scene's default view."""
    views = available(scene)
    view = next(iter(views)) if view is None else view.strip().lower()
    if view in views:
        return views[view](scene)
    known = [*_VIEWS, *views]
    for kind in all_kinds():
        maps = {each.name: each for each in kind.maps if each.is_view}
        known += [*kind.views, *maps]
        if view in maps and isinstance(scene, ResultScene) and kind_of(scene.result) is kind:
            advice = f"run {kind.command} again with --{maps[view].only_with}"
            if command := maps[view].command:
                advice = f"the command {command} makes it"
            raise InputError(f"this result has no map {view}; {advice}")
    if view not in known:
        raise unknown_choice("view", view, views)
    if view in ("compare", "input", "overlay", "marks", "contrast") and scene.field is None:
        raise InputError(f"the view {view} needs the result's input; name it with --input")
    if view == "marks":
        raise InputError("the view marks needs the file with the marks; name it with --marks")
    if view == "contrast" and scene.kind == "orientation" and scene.contrast is None:
        raise InputError("the map has no band contrast (bc) and no image quality (iq) to draw")
    if view == "offsets":
        raise InputError("the view offsets needs the .zarr or .nc output of assemble")
    raise InputError(f"the view {view} does not apply to this file; choose from {', '.join(views)}")


def _result_view(scene: ResultScene, *, with_input: bool) -> Rows:
    """Draw the result in colours that compare with those of the input."""
    maps = [_input_maps(scene)] if with_input else []
    title, images = scene.result_images()
    outlines, notes = scene.outlines(), []
    if scene.kind == "orientation" and len(phase_names(scene.attrs)) > 1:
        for of_slice, phases in zip(outlines, scene.result_phases(), strict=True):
            of_slice.append((phases, PHASE_BOUNDARY))
        notes = [charts.note("White lines are phase boundaries.")]
    maps.append(map_panels(scene.slices, title, images, outlines=outlines))
    return arrange(maps, lambda width: scene.result_keys(width, with_input=with_input) + notes)


def _input_view(scene: Scene) -> Rows:
    return arrange([_input_maps(scene)], lambda _: scene.colouring.keys())


def _input_maps(scene: Scene) -> list[Panel]:
    return map_panels(scene.slices, scene.with_colouring_name("Input"), scene.input_images())


def _overlay_view(scene: ResultScene) -> Rows:
    return arrange([_overlay_maps(scene)], scene.overlay_keys)


def _overlay_maps(scene: ResultScene) -> list[Panel]:
    """Tint the grey input with a distinct colour for each region, and outline the regions."""
    pairs = zip(_grey_images(scene), scene.regions, strict=True)
    images = [_tinted(grey, distinct_colours(each), each >= 0, _OPACITY) for grey, each in pairs]
    outlines = [[(each, GRAIN_BOUNDARY)] for each in scene.regions]
    return map_panels(
        scene.slices, f"{scene.count_text()} over the input", images, outlines=outlines
    )


def _marks_view(scene: Scene) -> Rows:
    """Draw the marks on the grey input, and beside them what a result has made of them."""
    marks = scene.marks
    assert marks is not None
    pairs = zip(_grey_images(scene), map(marks.on, scene.slices), strict=True)
    images = [_tinted(grey, marks.colours[each], each >= 0, 1) for grey, each in pairs]
    maps = [map_panels(scene.slices, "Marks", images)]
    maps += [_overlay_maps(scene)] if isinstance(scene, ResultScene) else []

    def keys(width: float) -> list[Panel]:
        # The labels need not be the classes of these marks.
        of_labels = scene.overlay_keys(width) if isinstance(scene, ResultScene) else []
        return [charts.legend(marks.names, marks.colours, width, title="Marks"), *of_labels]

    return arrange(maps, keys)


def _grey_images(scene: Scene) -> Images:
    """Return the input without its hues. An EBSD map is shown by its contrast, if it has one."""
    if scene.contrast and not scene.slices[0].is_line:
        return contrast_images(scene, scene.slices)
    # A tensor's colour is as bright as its largest component is.
    level: Any = np.max if scene.kind in TENSOR_MANIFOLDS else np.mean
    greys = [level(image, axis=-1, keepdims=True) for image in scene.input_images()]
    return [grey.repeat(3, axis=-1).astype(np.uint8) for grey in greys]


def _tinted(image: NDArray[Any], colours: NDArray[Any], where: NDArray[Any], opacity: float) -> Any:
    shares = np.where(where, opacity, 0.0)[..., None]
    return np.rint(shares * colours + (1 - shares) * image).astype(np.uint8)


def _labels_view(scene: ResultScene) -> Rows:
    """Draw each region in a distinct colour, which says nothing about its values."""
    title, images = scene.count_text(), distinct_images(scene.regions)
    return arrange([map_panels(scene.slices, title, images, outlines=scene.outlines())])


def _entropy_view(scene: ResultScene) -> Rows:
    return [[charts.entropy(scene.result["entropy"].values, scene.result.attrs.get("tolerance"))]]


def _map_view(record: Map, scene: ResultScene) -> Rows:
    """Draw a map of flags with a legend, and any other map in grey."""
    arrays = [each.astype(np.float64) for each in scene.read(record.name)]
    if record.flags:
        colours = distinct_colours(np.arange(len(record.flags)))
        images = [colours[np.searchsorted(list(record.flags), array)] for array in arrays]
        panels = map_panels(scene.slices, record.name, images)
        names = list(record.flags.values())
        return arrange([panels], lambda width: [charts.legend(names, colours, width)])
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = values.min(initial=0), values.max(initial=0)
    grey = Grey(low, high if high > low else low + 1, divisor=1)
    images = [grey(array.ravel()).reshape(*array.shape, 3) for array in arrays]
    title = f"{record.name} ({record.units})" if record.units else record.name
    return arrange([map_panels(scene.slices, title, images)], lambda _: grey.keys())


_VIEWS: Views = {
    "marks": _marks_view,
    "compare": partial(_result_view, with_input=True),
    "result": partial(_result_view, with_input=False),
    "input": _input_view,
    "overlay": _overlay_view,
    "labels": _labels_view,
    "phases": phases_view,
    "contrast": contrast_view,
    "poles": poles_view,
    "offsets": offsets_view,
    "entropy": _entropy_view,
}
