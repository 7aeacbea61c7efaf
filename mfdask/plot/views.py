"""The views of a scene, which ``--view`` chooses between. Each is a figure of rows of panels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, unknown_choice
from mfdask.features import TENSOR_MANIFOLDS
from mfdask.plot import boundaries, charts, measures, misorientations, pole_figures, tensors
from mfdask.plot.colouring import BLACK, WHITE, Grey, Rgb
from mfdask.plot.layout import Panel, Rows, width_of, wrapped
from mfdask.plot.maps import GRAIN_BOUNDARY, PHASE_BOUNDARY, Outline, inches_per_unit, map_panel
from mfdask.plot.orientations import declared_phases, phase_names, phase_numbers
from mfdask.plot.palette import distinct_colours
from mfdask.plot.scene import Scene
from mfdask.results import KINDS, Map

_MAX_WIDTH = 9.7  # inches
_MAX_SWATCHES = 64
_MAX_ELLIPSOIDS = 27


def available(scene: Scene) -> list[str]:
    """Return the names of the views that this scene has, with the default first."""
    has_result, has_field = scene.result is not None, scene.field is not None
    grain_count = 0 if scene.result is None else scene.result.sizes.get("grain", 0)
    is_map = not scene.slices[0].is_line
    is_available = {
        "compare": has_result and has_field,
        "result": has_result,
        "input": has_field,
        "labels": has_result,
        "phases": scene.kind == "orientation",
        "priors": has_result and not scene.has_grains,
        "sizes": scene.has_grains and grain_count > 0,
        "boundaries": scene.has_grains and is_map,
        "contrast": scene.contrast is not None and is_map,
        "misorientations": scene.has_grains,
        "poles": scene.kind == "orientation" and (scene.has_grains or has_field),
        "entropy": has_result,
    }
    return [name for name in _VIEWS if is_available[name]] + list(_map_records(scene))


def draw(scene: Scene, view: str | None) -> Rows:
    """Return the panels of a view. With None, that is the scene's default view."""
    names = available(scene)
    view = names[0] if view is None else view.strip().lower()
    if record := _map_records(scene).get(view):
        return _map_view(scene, record)
    if view in measures.TITLES and scene.has_grains:
        raise InputError(f"this result has no map {view}; run grains again with --maps {view}")
    if view not in _VIEWS and view not in measures.TITLES:
        raise unknown_choice("view", view, [*_VIEWS, *_map_records(scene)])
    if view in ("compare", "input", "contrast") and scene.field is None:
        raise InputError(f"the view {view} needs the result's input; name it with --input")
    if view == "contrast" and scene.kind == "orientation" and scene.contrast is None:
        raise InputError("the map has no band contrast (bc) and no image quality (iq) to draw")
    if view not in names:
        raise InputError(
            f"the view {view} does not apply to this file; choose from {', '.join(names)}"
        )
    return _VIEWS[view](scene)


def _compare_view(scene: Scene) -> Rows:
    maps = [_input_maps(scene), _result_maps(scene)]
    return _arrange(maps, lambda width: _result_keys(scene, width, with_input=True))


def _result_view(scene: Scene) -> Rows:
    maps = [_result_maps(scene)]
    return _arrange(maps, lambda width: _result_keys(scene, width, with_input=False))


def _input_view(scene: Scene) -> Rows:
    return _arrange([_input_maps(scene)], lambda _: scene.colouring.keys())


def _labels_view(scene: Scene) -> Rows:
    """Draw each label or grain in a distinct colour, which says nothing about its prior."""
    title, outlines = _count_text(scene), _grain_outlines(scene)
    if scene.has_grains:
        images = [distinct_colours(grains) for grains in scene.regions]
        for image, grains in zip(images, scene.regions, strict=True):
            image[grains < 0] = WHITE
        return _arrange([_map_panels(scene, title, images, outlines=outlines)], lambda _: [])
    colours = _distinct_label_colours(scene)
    maps = _map_panels(scene, title, _region_images(scene, colours), outlines=outlines)
    return _arrange([maps], lambda width: _label_keys(scene, width, colours))


def _phases_view(scene: Scene) -> Rows:
    names = ["not indexed", *phase_names(scene.attrs)]
    # The last row is for the number -1, which stands for a pixel that is not drawn.
    colours = np.vstack([BLACK, distinct_colours(np.arange(len(names) - 1)), WHITE]).astype("u1")
    maps = []
    present: set[int] = set()

    def add_maps(title: str, phases: list[NDArray[Any]], outlines: Any) -> None:
        images = [colours[numbers] for numbers in phases]
        maps.append(_map_panels(scene, title, images, outlines=outlines))
        present.update(int(n) for numbers in phases for n in np.unique(numbers) if n >= 0)

    if scene.field is not None:
        phases = [np.where(s.inside, phase_numbers(s.points), -1) for s in scene.input_slices]
        add_maps("Input: phases", [np.where(n < len(names), n, 0) for n in phases], None)
    if scene.result is not None:
        add_maps(f"{_count_text(scene)}: phases", _result_phases(scene), _grain_outlines(scene))
    shown = sorted(present) or [0]
    shown_names = [names[n] for n in shown]
    return _arrange(maps, lambda width: [charts.legend(shown_names, colours[shown], width)])


def _priors_view(scene: Scene) -> Rows:
    return wrapped(_prior_keys(scene, _MAX_WIDTH, with_shares=True), _MAX_WIDTH)


def _sizes_view(scene: Scene) -> Rows:
    result = scene.result
    assert result is not None
    sizes = scene.grain_sizes
    phases = [
        charts.PhaseGrains(name, sizes.phase == n + 1, distinct_colours(np.array([n]))[0])
        for n, name in enumerate(phase_names(scene.attrs))
        if (sizes.phase == n + 1).any()
    ]
    size_name = "volume" if scene.is_volume else "area"
    weightings = {"count": sizes.count, size_name: sizes.count * sizes.pixels}
    unit = result["grain_diameter"].attrs.get("units") or "pixels"
    histograms = [
        charts.grain_sizes(sizes, unit, weights=weights, measure=measure, phases=phases)
        for measure, weights in weightings.items()
    ]
    return [histograms]


def _boundaries_view(scene: Scene) -> Rows:
    """Draw the boundaries on white, and also over the band contrast if the input has one."""
    maps = [measures.boundary_panels(scene)]
    if scene.contrast is not None:
        maps.append(measures.contrast_panels(scene))
    return _arrange(maps, lambda width: _boundary_keys(scene, width))


def _contrast_view(scene: Scene) -> Rows:
    return _arrange([measures.contrast_panels(scene)], lambda width: _boundary_keys(scene, width))


def _boundary_keys(scene: Scene, width: float) -> list[Panel]:
    if not scene.has_grains:
        return []
    return boundaries.key(scene.boundary_totals, width, measure=_boundary_measure(scene))


def _boundary_measure(scene: Scene) -> str:
    return "area" if scene.is_volume else "length"


def _misorientations_view(scene: Scene) -> Rows:
    classes = [str(phase.laue) for phase in declared_phases(scene.attrs)]
    histograms = misorientations.panels(
        scene.boundary_totals, phase_names(scene.attrs), classes, measure=_boundary_measure(scene)
    )
    return wrapped(histograms, _MAX_WIDTH)


def _poles_view(scene: Scene) -> Rows:
    return pole_figures.rows(scene.sample_of_orientations(), scene.attrs)


def _entropy_view(scene: Scene) -> Rows:
    assert scene.result is not None
    return [[charts.entropy(scene.result["entropy"].values, scene.result.attrs.get("tolerance"))]]


_VIEWS: dict[str, Callable[[Scene], Rows]] = {
    "compare": _compare_view,
    "result": _result_view,
    "input": _input_view,
    "labels": _labels_view,
    "phases": _phases_view,
    "priors": _priors_view,
    "sizes": _sizes_view,
    "boundaries": _boundaries_view,
    "contrast": _contrast_view,
    "misorientations": _misorientations_view,
    "poles": _poles_view,
    "entropy": _entropy_view,
}


def _map_records(scene: Scene) -> dict[str, Map]:
    """Return the records of the result's maps that are views of their own."""
    if scene.result is None:
        return {}
    maps = KINDS[scene.result.attrs["mfdask"]].maps
    return {each.name: each for each in maps if each.is_view and each.name in scene.result}


def _map_view(scene: Scene, record: Map) -> Rows:
    """Draw a map of flags with a legend, KAM and GROD in colours, and any other map in grey."""
    assert scene.result is not None
    arrays = [each.read(scene.result[record.name]).astype(np.float64) for each in scene.slices]
    if record.name in measures.TITLES:
        images, keys = measures.angle_images(arrays, scene.regions)
        outlines = [[(grains, measures.OUTLINE)] for grains in scene.regions]
        panels = _map_panels(scene, record.name.upper(), images, outlines=outlines)
        return _arrange([panels], lambda _: keys)
    if record.name == "object_id":
        numbers = [array.astype(np.int64) for array in arrays]
        images = [
            np.where(n[..., None] < 0, WHITE, distinct_colours(n)).astype("u1") for n in numbers
        ]
        title = f"{scene.result.sizes['object']:,} objects"
        return _arrange([_map_panels(scene, title, images)], lambda _: [])
    if record.flags:
        colours = distinct_colours(np.arange(len(record.flags)))
        images = [colours[np.searchsorted(list(record.flags), array)] for array in arrays]
        panels = _map_panels(scene, record.name, images)
        names = list(record.flags.values())
        return _arrange([panels], lambda width: [charts.legend(names, colours, width)])
    values = np.concatenate([array[np.isfinite(array)] for array in arrays])
    low, high = values.min(initial=0), values.max(initial=0)
    grey = Grey(low, high if high > low else low + 1, divisor=1)
    images = [grey(array.ravel()).reshape(*array.shape, 3) for array in arrays]
    title = f"{record.name} ({record.units})" if record.units else record.name
    return _arrange([_map_panels(scene, title, images)], lambda _: grey.keys())


def _arrange(groups: Sequence[list[Panel]], keys_for: Callable[[float], list[Panel]]) -> Rows:
    """Arrange groups of maps, and then their keys. A group has one map for each slice.

    Single maps stand side by side, and the slices of a volume get a row for each group. `keys_for`
    takes the width that there is for the keys.
    """
    if all(len(group) == 1 for group in groups):
        groups = [[panel for group in groups for panel in group]]
    rows = [row for group in groups for row in wrapped(group, _MAX_WIDTH)]
    width = max(4.6, *map(width_of, rows))
    keys = keys_for(width)
    if len(rows) == 1 and keys and width_of(keys) < 2.4:
        return [rows[0] + keys]
    return rows + wrapped(keys, width)


def _map_panels(
    scene: Scene,
    title: str,
    images: Sequence[NDArray[np.uint8]],
    *,
    outlines: Sequence[Sequence[Outline]] | None = None,
) -> list[Panel]:
    """Return a panel for each slice. `images` and `outlines` have an entry for each."""
    scale = inches_per_unit(scene.slices)
    return [
        map_panel(title, grid_slice, image, scale=scale, outlines=outlines[n] if outlines else ())
        for n, (grid_slice, image) in enumerate(zip(scene.slices, images, strict=True))
    ]


def _input_maps(scene: Scene) -> list[Panel]:
    return _map_panels(scene, _with_colouring_name("Input", scene), _input_images(scene))


def _result_maps(scene: Scene) -> list[Panel]:
    """Return the maps of the result, in colours that compare with those of the input."""
    title = _count_text(scene)
    if scene.has_grains:
        pairs = zip(scene.cleaned_orientations, scene.regions, strict=True)
        images = [_coloured(scene, points, regions >= 0) for points, regions in pairs]
    else:
        images = _region_images(scene, _label_colours(scene))
    if scene.kind == "orientation":
        title = _with_colouring_name(title, scene)
    elif scene.kind == "texture" and scene.field is not None:
        greys = [image.mean(axis=-1) for image in _input_images(scene)]
        images = _darkened(images, [0.55 + 0.45 * grey / 255 for grey in greys])
    elif _has_anisotropy(scene):
        title = f"{title} over FA"
        images = _darkened(images, [tensors.brightness(each.points) for each in scene.input_slices])
    outlines = _grain_outlines(scene)
    if outlines and _has_several_phases(scene):
        for of_slice, phases in zip(outlines, _result_phases(scene), strict=True):
            of_slice.append((phases, PHASE_BOUNDARY))
    return _map_panels(scene, title, images, outlines=outlines)


def _has_anisotropy(scene: Scene) -> bool:
    """Return whether the input is at hand, and holds real tensors."""
    if scene.kind not in TENSOR_MANIFOLDS or scene.field is None:
        return False
    return scene.field.dtype.kind != "c" and scene.input_slices[0].points.ndim == 4


def _coloured(scene: Scene, points: NDArray[Any], inside: NDArray[Any]) -> NDArray[np.uint8]:
    """Return the image of one slice's points, in the field's colouring."""
    image = np.full((*inside.shape, 3), scene.colouring.masked_colour, np.uint8)
    if inside.any():
        image[inside] = scene.colouring(points[inside])
    return image


def _input_images(scene: Scene) -> list[NDArray[np.uint8]]:
    return [_coloured(scene, each.points, each.inside) for each in scene.input_slices]


def _region_images(scene: Scene, colours: NDArray[np.uint8]) -> list[NDArray[np.uint8]]:
    """Return the images in which each label has its row of `colours`."""
    # The last row is for the number -1, which stands for a pixel without a label.
    colours = np.vstack([colours, BLACK if scene.kind in TENSOR_MANIFOLDS else WHITE])
    return [colours.astype(np.uint8)[regions] for regions in scene.regions]


def _darkened(
    images: list[NDArray[np.uint8]], brightnesses: list[NDArray[Any]]
) -> list[NDArray[np.uint8]]:
    pairs = zip(images, brightnesses, strict=True)
    return [(image * brightness[..., None]).astype(np.uint8) for image, brightness in pairs]


def _labels_look_like_pixels(scene: Scene) -> bool:
    """Return whether a label is shown in the colour that its prior would have as a pixel."""
    if scene.kind in ("euclidean", "cielab"):
        return isinstance(scene.colouring, Rgb | Grey)
    return scene.kind in ("orientation", "axis")


def _distinct_label_colours(scene: Scene) -> NDArray[np.uint8]:
    assert scene.result is not None
    return distinct_colours(np.arange(scene.result.sizes["label"]))


def _label_colours(scene: Scene) -> NDArray[np.uint8]:
    """Return the colour of each label in the view `result`."""
    if scene.label_values is None or not _labels_look_like_pixels(scene):
        return _distinct_label_colours(scene)
    return scene.colouring(scene.label_values)


def _with_colouring_name(title: str, scene: Scene) -> str:
    return f"{title}: {scene.colouring.name}" if scene.colouring.name else title


def _count_text(scene: Scene) -> str:
    """Return a text such as "12 grains". Labels without pixels are not counted."""
    assert scene.result is not None
    if scene.has_grains:
        count = scene.result.sizes["grain"]
    else:
        count = int((scene.result["label_pixels"].values > 0).sum())
    noun = "grain" if scene.has_grains else "label"
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def _has_several_phases(scene: Scene) -> bool:
    return len(phase_names(scene.attrs)) > 1


def _result_phases(scene: Scene) -> list[NDArray[Any]]:
    """Return each pixel's phase in the result, from 1, or -1 where it has none."""
    if scene.has_grains:
        phases = [phase_numbers(points) for points in scene.cleaned_orientations]
    else:
        assert scene.label_values is not None
        phase_of_label = np.append(phase_numbers(scene.label_values), 0)
        phases = [phase_of_label[regions] for regions in scene.regions]
    return [np.where(numbers > 0, numbers, -1) for numbers in phases]


def _grain_outlines(scene: Scene) -> list[list[Outline]] | None:
    """Return the outlines of the grains or labels on each slice. Only orientations get any."""
    if scene.kind != "orientation":
        return None
    return [[(regions, GRAIN_BOUNDARY)] for regions in scene.regions]


def _result_keys(scene: Scene, width: float, *, with_input: bool) -> list[Panel]:
    keys = scene.colouring.keys() if with_input or _labels_look_like_pixels(scene) else []
    if scene.kind != "orientation":
        keys += _prior_keys(scene, width, with_shares=False)
    elif _has_several_phases(scene):
        keys.append(charts.note("White lines are phase boundaries."))
    return keys


def _prior_keys(scene: Scene, width: float, *, with_shares: bool) -> list[Panel]:
    """Return the key of the labels in the view `result`: ellipsoids for tensors, else swatches."""
    colours = _label_colours(scene)
    if scene.kind == "axis" or not isinstance(scene.colouring, tensors.MainDirection):
        return _label_keys(scene, width, colours, with_shares=with_shares)
    assert scene.label_values is not None
    shown, names, notes = _largest_labels(scene, _MAX_ELLIPSOIDS, with_shares=with_shares)
    return scene.colouring.ellipsoids(scene.label_values[shown], names, colours[shown]) + notes


def _label_keys(
    scene: Scene, width: float, colours: NDArray[np.uint8], *, with_shares: bool = False
) -> list[Panel]:
    """Return a legend with a swatch for each of the largest labels."""
    shown, names, notes = _largest_labels(scene, _MAX_SWATCHES, with_shares=with_shares)
    title = "Labels, and their shares" if with_shares else "Labels"
    return [charts.legend(names, colours[shown], width, title=title), *notes]


def _largest_labels(
    scene: Scene, limit: int, *, with_shares: bool
) -> tuple[NDArray[np.intp], list[str], list[Panel]]:
    """Return the positions and names of the largest labels, and a note if others have pixels."""
    assert scene.result is not None
    pixels = scene.result["label_pixels"].values
    numbers = scene.result["label"].values
    used = int(np.count_nonzero(pixels))
    shown = np.sort(np.argsort(-pixels, kind="stable")[: min(used, limit)])
    if with_shares:
        names = [f"{numbers[n]}: {pixels[n] / pixels.sum():.1%}" for n in shown]
    else:
        names = [f"{numbers[n]}" for n in shown]
    notes = [charts.note(f"The {limit} largest of {used:,} labels.")] if used > limit else []
    return shown, names, notes
