"""The pictures that can be made of a scene, each as rows of panels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError, unknown_choice
from mfdask.plot import charts, tensors
from mfdask.plot.colouring import Grey, Rgb
from mfdask.plot.maps import GRAIN_BOUNDARY, PHASE_BOUNDARY, inches_per_unit, map_panel
from mfdask.plot.orientations import phase_names, phase_numbers
from mfdask.plot.palette import distinct
from mfdask.plot.scene import Scene
from mfdask.plot.sheet import Panel, Rows, width_of, wrapped
from mfdask.results import KINDS, Map

_WIDEST = 9.7


def offered(scene: Scene) -> list[str]:
    """The views that this scene has, the usual one first."""
    result, field = scene.result is not None, scene.field is not None
    has = {
        "compare": result and field,
        "result": result,
        "input": field,
        "labels": result,
        "phases": scene.kind == "orientation",
        "priors": result and not scene.of_grains,
        "sizes": scene.of_grains and bool(scene.result is not None and scene.result.sizes["grain"]),
        "entropy": result,
    }
    return [name for name, possible in has.items() if possible] + list(_map_records(scene))


def draw(scene: Scene, view: str | None) -> Rows:
    possible = offered(scene)
    view = possible[0] if view is None else view.strip().lower()
    if record := _map_records(scene).get(view):
        return _map_view(scene, record)
    if view not in VIEWS:
        raise unknown_choice("view", view, {**VIEWS, **_map_records(scene)})
    if view in ("compare", "input") and scene.field is None:
        raise InputError(f"the view {view} needs the result's input; name it with --input")
    if view not in possible:
        raise InputError(f"there is no view {view} of this; choose from {', '.join(possible)}")
    return VIEWS[view](scene)


def _maps(scene: Scene, title: str, images: Sequence[Any], outlines: Any = None) -> list[Panel]:
    scale = inches_per_unit(scene.cuts)
    return [
        map_panel(title, cut, scale, image, outlines[n] if outlines else ())
        for n, (cut, image) in enumerate(zip(scene.cuts, images, strict=True))
    ]


def _sheet(groups: Sequence[list[Panel]], keys: Callable[[float], list[Panel]]) -> Rows:
    """Single maps side by side, the slices of a volume in a row each, and then the keys."""
    if all(len(group) == 1 for group in groups):
        groups = [[panel for group in groups for panel in group]]
    rows = [row for group in groups for row in wrapped(group, _WIDEST)]
    width = max(4.6, *map(width_of, rows))
    panels = keys(width)
    if len(rows) == 1 and panels and width_of(panels) < 2.4:
        return [rows[0] + panels]
    return rows + wrapped(panels, width)


def _coloured(scene: Scene, points: NDArray[Any], inside: NDArray[Any]) -> NDArray[np.uint8]:
    image = np.full((*inside.shape, 3), scene.colouring.outside, np.uint8)
    if inside.any():
        image[inside] = scene.colouring(points[inside])
    return image


def _titled(title: str, scene: Scene) -> str:
    return f"{title}: {scene.colouring.what}" if scene.colouring.what else title


def _before(scene: Scene) -> list[Panel]:
    images = [_coloured(scene, plane.points, plane.inside) for plane in scene.before]
    return _maps(scene, _titled("Input", scene), images)


def _like_the_field(scene: Scene) -> bool:
    """Whether a label is shown in the colour that its prior would have as a pixel."""
    if scene.kind in ("orientation", "euclidean", "cielab"):
        return scene.kind == "orientation" or isinstance(scene.colouring, Rgb | Grey)
    return False


def label_table(scene: Scene, plain: bool = False) -> NDArray[np.uint8]:
    """The colour of each label or grain in the view `result`, or with `plain` in `labels`."""
    assert scene.result is not None
    if scene.of_grains:
        return distinct(np.arange(scene.result.sizes["grain"]))
    if plain or scene.values is None or not _like_the_field(scene):
        return distinct(np.arange(scene.result.sizes["label"]))
    return scene.colouring(scene.values)


def _count(scene: Scene) -> str:
    assert scene.result is not None
    if scene.of_grains:
        count, noun = scene.result.sizes["grain"], "grain"
    else:
        count, noun = int((scene.result["label_pixels"].values > 0).sum()), "label"
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _phases_after(scene: Scene) -> list[NDArray[Any]]:
    if scene.of_grains:
        return [phase_numbers(points) for points in scene.cleaned]
    assert scene.values is not None
    return [np.append(phase_numbers(scene.values), 0)[regions] for regions in scene.regions]


def _boundaries(scene: Scene, between_phases: bool) -> Any:
    if scene.kind != "orientation":
        return None
    lines = [[(regions, GRAIN_BOUNDARY)] for regions in scene.regions]
    if between_phases and len(phase_names(scene.attrs)) > 1:
        for line, phases in zip(lines, _phases_after(scene), strict=True):
            line.append((np.where(phases > 0, phases, -1), PHASE_BOUNDARY))
    return lines


def _after(scene: Scene, plain: bool = False) -> list[Panel]:
    title = _count(scene)
    if scene.of_grains and not plain:
        pairs = zip(scene.cleaned, scene.regions, strict=True)
        images = [_coloured(scene, points, regions >= 0) for points, regions in pairs]
    else:
        outside = (0, 0, 0) if scene.kind == "spd" else (255, 255, 255)
        table = np.vstack([label_table(scene, plain), outside]).astype(np.uint8)
        images = [table[regions] for regions in scene.regions]
    if not plain and scene.kind == "orientation":
        title = _titled(title, scene)
    elif not plain and scene.field is not None and scene.kind in ("spd", "texture"):
        if scene.kind == "texture":
            greys = [_coloured(scene, p.points, p.inside).mean(axis=-1) for p in scene.before]
            shades = [0.55 + 0.45 * grey / 255 for grey in greys]
        else:
            shades, title = [tensors.shade(p.points) for p in scene.before], f"{title} over FA"
        images = [(i * s[..., None]).astype(np.uint8) for i, s in zip(images, shades, strict=True)]
    return _maps(scene, title, images, _boundaries(scene, not plain))


def _label_keys(scene: Scene, width: float, plain: bool = False, shares: bool = False) -> Any:
    """The labels that have pixels; of very many, the largest."""
    assert scene.result is not None
    counts, numbers = scene.result["label_pixels"].values, scene.result["label"].values
    used = int(np.count_nonzero(counts))
    ellipsoids = not plain and scene.kind == "spd"
    ellipsoids = ellipsoids and isinstance(scene.colouring, tensors.Directions)
    most = min(used, 27 if ellipsoids else charts.MOST_ENTRIES)
    shown = np.sort(np.argsort(-counts, kind="stable")[:most])
    names = [f"{numbers[n]}" + f": {counts[n] / counts.sum():.1%}" * shares for n in shown]
    colours = label_table(scene, plain)[shown]
    rest = [charts.note(f"The {most} largest of {used:,} labels.")] * int(most < used)
    if ellipsoids and scene.values is not None and isinstance(scene.colouring, tensors.Directions):
        return scene.colouring.ellipsoids(scene.values[shown], names, colours) + rest
    return [charts.legend("Labels" + ", and their shares" * shares, names, colours, width), *rest]


def _result_keys(scene: Scene, width: float, with_input: bool) -> list[Panel]:
    own = _like_the_field(scene)
    keys = scene.colouring.keys() if own or with_input else []
    if scene.kind != "orientation":
        return keys + _label_keys(scene, width)
    several = len(phase_names(scene.attrs)) > 1
    return keys + [charts.note("White lines part two phases.")] * several


def _phases(scene: Scene) -> Rows:
    names, groups, present = ["not indexed", *phase_names(scene.attrs)], [], set()
    table = np.vstack([(0, 0, 0), distinct(np.arange(len(names) - 1)), (255,) * 3]).astype("u1")
    stages: list[Any] = []
    if scene.field is not None:
        numbers = [np.where(p.inside, phase_numbers(p.points), -1) for p in scene.before]
        stages.append(("Input: phases", [np.where(n < len(names), n, 0) for n in numbers], None))
    if scene.result is not None:
        numbers = [np.where(n > 0, n, -1) for n in _phases_after(scene)]
        stages.append((f"{_count(scene)}: phases", numbers, _boundaries(scene, False)))
    for title, numbers, lines in stages:
        groups.append(_maps(scene, title, [table[n] for n in numbers], lines))
        present |= {int(n) for plane in numbers for n in np.unique(plane) if n >= 0}
    shown = sorted(present) or [0]
    return _sheet(groups, lambda w: [charts.legend("", [names[n] for n in shown], table[shown], w)])


def _sizes(scene: Scene) -> Rows:
    assert scene.result is not None
    diameters, phase = scene.result["grain_diameter"], scene.result["grain_phase"].values
    unit, pixels = diameters.attrs.get("units") or "pixels", scene.result["grain_pixels"].values
    phases = [
        (name, phase == n + 1, distinct(np.array([n]))[0])
        for n, name in enumerate(phase_names(scene.attrs))
        if (phase == n + 1).any()
    ]
    measure = "volume" if sum(n > 1 for n in scene.result["grain_id"].shape) == 3 else "area"
    ways = {"count": np.ones(len(pixels)), measure: pixels.astype(float)}
    return [[charts.grain_sizes(diameters.values, unit, ways[way], way, phases) for way in ways]]


def _map_records(scene: Scene) -> dict[str, Map]:
    """Return the records of the result's maps that are views of their own."""
    if scene.result is None:
        return {}
    maps = KINDS[scene.result.attrs["mfdask"]].maps
    return {each.name: each for each in maps if each.is_view and each.name in scene.result}


def _map_view(scene: Scene, record: Map) -> Rows:
    """Draw a map of flags with a legend, and any other map in shades of grey."""
    assert scene.result is not None
    planes = [cut.read(scene.result[record.name]).astype(np.float64) for cut in scene.cuts]
    if record.flags:
        colours = distinct(np.arange(len(record.flags)))
        images = [colours[np.searchsorted(list(record.flags), plane)] for plane in planes]
        panels = _maps(scene, record.name, images)
        names = list(record.flags.values())
        return _sheet([panels], lambda width: [charts.legend("", names, colours, width)])
    values = np.concatenate([plane[np.isfinite(plane)] for plane in planes])
    low, high = values.min(initial=0), values.max(initial=0)
    grey = Grey(low, high if high > low else low + 1, 1)
    images = [grey(plane.ravel()).reshape(*plane.shape, 3) for plane in planes]
    title = f"{record.name} ({record.units})" if record.units else record.name
    return _sheet([_maps(scene, title, images)], lambda _: grey.keys())


def _entropy(scene: Scene) -> Rows:
    assert scene.result is not None
    return [[charts.entropy(scene.result["entropy"].values, scene.result.attrs.get("tolerance"))]]


VIEWS: dict[str, Callable[[Scene], Rows]] = {
    "compare": lambda s: _sheet([_before(s), _after(s)], lambda w: _result_keys(s, w, True)),
    "result": lambda s: _sheet([_after(s)], lambda w: _result_keys(s, w, False)),
    "input": lambda s: _sheet([_before(s)], lambda _: s.colouring.keys()),
    "labels": lambda s: _sheet(
        [_after(s, True)], lambda w: [] if s.of_grains else _label_keys(s, w, True)
    ),
    "phases": _phases,
    "priors": lambda s: wrapped(_label_keys(s, _WIDEST, shares=True), _WIDEST),
    "sizes": _sizes,
    "entropy": _entropy,
}
