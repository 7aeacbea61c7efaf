"""The layers that the panel adds to one field, and the part of that field which is in view."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer

from mfdask.grid.boxes import Box, Shape, extent
from mfdask.storage import Location
from mfdask.viewer import colours
from mfdask.viewer.fields import LayerData, OpenField
from mfdask.viewer.preview import Preview, limited
from mfdask.viewer.results import OpenResult

# napari paints only on a layer without a pyramid, of which it holds a slice, and in 3-D all. So the
# layer of marks follows the view, with these limits for its side and its pixels.
_MOST_SIDE, _MOST_SIDE_IN_VOLUME, _MOST_PAINTED = 4096, 2048, 1 << 25
# The brush starts with about this width on the screen.
_BRUSH_DOTS = 8
# A large field opens with this many pixels in view, since napari reads all that it shows.
_FIRST_SIDE = 512
# A smaller one fills this share of the canvas.
_FILLED = 0.95
_GRAINS = "preview of grains"
_GLOW = {"blending": "additive", "opacity": 0.7, "contrast_limits": (0, 1), "rgb": False}


def opened(viewer: Any, kind: Any = OpenField | OpenResult) -> list[tuple[Any, Any]]:
    """Return the layers of each open field or result, with that field or result, top first."""
    pairs = [(layer, layer.metadata.get("mfdask")) for layer in reversed(viewer.layers)]
    return [pair for pair in pairs if isinstance(pair[1], kind)]


def layer_from(data: Any, settings: dict[str, Any], kind: str) -> Any:
    """Return a layer. Its contour is no keyword of napari's."""
    settings = dict(settings)
    contour = settings.pop("contour", None)
    layer = Layer.create(data, settings, kind)
    if contour:
        layer.contour = contour
    if kind == "labels" and not getattr(data, "write", None):
        layer.editable = False
    return layer


def add_and_frame(viewer: Any, layers: list[LayerData]) -> None:
    for each in layers:
        viewer.add_layer(layer_from(*each))
    frame(viewer)


def frame(viewer: Any) -> None:
    """Show the topmost field or result whole, or the middle of it if it is large."""
    share_units(viewer)
    layer, shown = opened(viewer)[0]
    placement, dims, camera = shown.placement, viewer.dims, viewer.scene.camera
    viewer.canvas.overlays.scale_bar.visible = placement.units[-1] != "pixel"
    # napari's own reset would frame all open files together.
    dims.ndisplay, dims.order = 2, range(dims.ndim)
    last = np.subtract(placement.shape, 1)
    dims.set_point(range(dims.ndim)[-layer.ndim :], placement.world(last // 2))
    camera.center = tuple(placement.world(last / 2)[-2:])
    lengths = placement.world(last) - placement.origin + placement.scale
    zoom = _FILLED * np.min(viewer.canvas.size / lengths[-2:])
    least = max(viewer.canvas.size) / (_FIRST_SIDE * placement.scale[-1])
    camera.zoom = max(zoom, least) if layer.multiscale else zoom


def share_units(viewer: Any) -> None:
    """Give mfdask's layers the unit of the world, which is the smallest of any layer or axis.

    napari draws a layer with another unit in the right place, but paints on the wrong pixels.
    """
    world = viewer.layers.units

    def factors(units: Any) -> Any:
        return np.array([(1 * a).m_as(b) for a, b in zip(units, world[-len(units) :], strict=True)])

    for layer, owner in opened(viewer, OpenField | OpenResult | Canvas) if world else ():
        if layer.units == (units := world[-layer.ndim :]):
            continue
        by = factors(layer.units)
        # With the new scale in the old unit, a slider could get more steps than Qt allows.
        with layer.events.blocker_all():
            layer.scale, layer.translate = by * layer.scale, by * layer.translate
        layer.units = units
        layer.events.scale()
        if not isinstance(owner, Canvas):
            place = owner.placement
            by = factors([type(units[0])(each) for each in place.units])
            scaled = {"scale": by * place.scale, "origin": by * place.origin}
            owner.placement = replace(place, units=list(map(str, units)), **scaled)


def orientation_for(viewer: Any) -> tuple[str, str] | None:
    """Return the way in which `plot` would let the two axes in view run."""
    if viewer.dims.ndisplay != 2 or not (shown := opened(viewer)):
        return None
    flipped = [False] * viewer.dims.ndim + shown[0][1].placement.flipped
    down, across = (flipped[axis - viewer.dims.ndim] for axis in viewer.dims.displayed)
    return "up" if down else "down", "left" if across else "right"


def _box_to_paint(view: Box, shape: Shape) -> Box:
    """Return the box that the layer of marks covers. It is thin where the view is."""
    sides = [min(n, _MOST_SIDE if len(shape) < 3 else _MOST_SIDE_IN_VOLUME) for n in shape]
    for axis in np.argsort(extent(view), kind="stable"):
        sides[axis] = max(min(sides[axis], _MOST_PAINTED * sides[axis] // math.prod(sides)), 1)
    starts = [
        max(min((span.start + span.stop - side) // 2, size - side), 0)
        for span, side, size in zip(view, sides, shape, strict=True)
    ]
    return tuple(slice(start, start + side) for start, side in zip(starts, sides, strict=True))


class Canvas:
    """A field in a viewer."""

    def __init__(self, viewer: Any, field: OpenField) -> None:
        self.viewer, self.field = viewer, field
        self.preview: Preview | None = None
        self._layers: dict[str, Any] = {}
        self._painted: Box = ()
        self._hidden: list[Any] = []
        self._coloured: tuple[Any, ...] = ()

    def layer(self, name: str) -> Any:
        """Return one of the panel's layers, or None if it is not there or has been deleted."""
        layer = self._layers.get(name)
        return layer if layer in self.viewer.layers else None

    def in_view(self) -> Box | None:
        """Return the box that a preview should cover. A view in 3-D has none."""
        dims, camera = self.viewer.dims, self.viewer.scene.camera
        if dims.ndisplay != 2:
            return None
        middle, half = np.array(dims.point, float), np.zeros(dims.ndim)
        middle[list(dims.displayed)] = camera.center[-2:]
        half[list(dims.displayed)] = np.divide(self.viewer.canvas.size, 2 * camera.zoom)
        box = self.field.placement.box_between(middle - half, middle + half)
        return box and limited(box, self.field.source)

    def marks(self) -> Any:
        """Return the layer of marks. It is added if need be, and moved to cover the view."""
        placement, strokes, layer = self.field.placement, self.field.strokes, self.layer("marks")
        view = self.in_view() or self._painted or placement.whole
        axes = zip(view, self._painted, strict=False)
        if layer is not None and all(b.start <= a.start and a.stop <= b.stop for a, b in axes):
            return layer
        self._painted = box = _box_to_paint(view, placement.shape)
        data = placement.array(strokes.read, np.uint8, box=box, write=strokes.write)
        if layer is None:
            settings = {"colormap": colours.of_marks(), "opacity": 1}
            layer = self._put("marks", "labels", data, placement.settings(box), **settings)
            dots = self.viewer.scene.camera.zoom * placement.scale[-2:].min()
            layer.brush_size = max(round(_BRUSH_DOTS / dots), 1)
            self.viewer.layers.selection.active = layer
            return layer
        # Locking clears the layer's history. Undo would now write to other pixels.
        mode, layer.editable = layer.mode, False
        self._put("marks", "labels", data, placement.settings(box))
        layer.editable, layer.mode = True, mode
        return layer

    def show(self, preview: Preview) -> None:
        """Show a preview, under the marks and in place of any result."""
        self.preview, placement, box = preview, self.field.placement, preview.box
        place = placement.settings(box)
        if preview.fitted and preview.uncertainty is not None:
            self._remove(_GRAINS)
            priors, labels = preview.fitted.priors, placement.turned(preview.labels)
            layer = self._put("preview", "labels", labels, place, opacity=colours.OPACITY)
            if self._coloured != (coloured := (layer, priors.numbers is None, *priors.labels)):
                layer.colormap = colours.of_labels(priors.labels, priors.numbers is not None)
                self._coloured = coloured
            self._put("uncertain", "image", placement.turned(preview.uncertainty), place, **_GLOW)
        else:
            self._remove("preview", "uncertain")
            array = placement.array(preview.read, np.int32, box=box)
            layer = self._put(_GRAINS, "labels", *placement.finer(array, box), **colours.outlined())
        layer.editable = False
        for each, _ in opened(self.viewer, OpenResult):
            if each.visible:
                each.visible = False
                self._hidden.append(each)

    def hide_preview(self) -> None:
        self.preview = None
        self._remove("preview", "uncertain", _GRAINS)
        while self._hidden:
            self._hidden.pop().visible = True

    def remove_result(self, path: Any) -> None:
        """Remove the layers of the result at a path, which a job is about to replace."""
        for layer, result in opened(self.viewer, OpenResult):
            if result.place == Location.of(path):
                self.viewer.layers.remove(layer)

    def add(self, layers: list[Any]) -> None:
        """Add layers under the marks, and keep the brush in the user's hand."""
        viewer, marks = self.viewer, self.layer("marks")
        active = viewer.layers.selection.active
        for layer in layers:
            viewer.layers.insert(viewer.layers.index(marks) if marks else len(viewer.layers), layer)
        if active is not None:
            viewer.layers.selection.active = active

    def row_at_cursor(self) -> dict[str, str]:
        """Return the row of the preview's grain that the cursor points at."""
        position, preview = self.viewer.cursor.position, self.preview
        if self.viewer.dims.ndisplay != 2 or len(position) < len(self.field.placement.axes):
            return {}
        if preview and preview.grains:
            index = self.field.placement.index(position) - [span.start for span in preview.box]
            is_inside = ((index >= 0) & (index < extent(preview.box))).all()
            return preview.grains.row_of(preview.labels[tuple(index)]) if is_inside else {}
        return {}

    def close(self) -> None:
        self.hide_preview()
        self._remove("marks")

    def _put(self, name: str, kind: str, data: Any, place: Any, **settings: Any) -> Any:
        """Give a layer new data and a place. If it must be added, it gets the `settings`."""
        if (layer := self.layer(name)) is None:
            settings |= {"name": name, "metadata": {"mfdask": self}}
            self.add([layer := layer_from(data, place | settings, kind)])
            self._layers[name] = layer
        else:
            for key in ("scale", "translate"):
                if not np.array_equal(getattr(layer, key), place[key]):
                    setattr(layer, key, place[key])
            layer.data = data
        return layer

    def _remove(self, *names: str) -> None:
        for layer in filter(None, map(self.layer, names)):
            self.viewer.layers.remove(layer)


def row_at_cursor(viewer: Any) -> dict[str, str]:
    """Return the row for what the cursor points at, in the topmost result that is shown there."""
    position = viewer.cursor.position
    for layer, shown in opened(viewer):
        if layer.visible and viewer.dims.ndisplay == 2 and len(position) >= layer.ndim:
            if isinstance(shown, OpenField):
                break  # The results below belong to other files.
            if row := shown.row_at(position):
                return row
    return {}
