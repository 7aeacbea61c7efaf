"""The views and the report of a result of `label`."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from mfdask.features import TENSOR_MANIFOLDS
from mfdask.io.label_values import label_values
from mfdask.labelling.records import TENSOR_MEASURES
from mfdask.plot import charts, tensors
from mfdask.plot.colouring import BLACK, WHITE, Grey, Rgb
from mfdask.plot.layout import MAX_WIDTH, Panel, Rows, arrange, wrapped
from mfdask.plot.maps import map_panels
from mfdask.plot.orientations import phase_numbers
from mfdask.plot.palette import distinct_colours
from mfdask.plot.report_parts import (
    Picture,
    Report,
    Table,
    columns_of,
    listed_rows,
)
from mfdask.plot.scene import Images, ResultScene, Views, distinct_images

_MAX_SWATCHES = 64
_MAX_ELLIPSOIDS = 27
_STOP_REASONS = {
    "tolerance": "the entropy fell below the tolerance",
    "max_iterations": "the limit of iterations was reached",
}


class LabelScene(ResultScene):
    def own_views(self) -> Views:
        views: Views = {"labels": _labels_view, "priors": _priors_view}
        return views | ({"object_id": _objects_view} if "object_id" in self.result else {})

    def report(self) -> Report:
        attrs = self.result.attrs
        numbers = {"labels used": f"{self.count():,} of {self.result.sizes['label']:,}"}
        numbers |= {f"pixels {key}": f"{attrs[key]:,}" for key in ("missing", "masked")}
        numbers["iterations"] = str(attrs["iterations"])
        reason = _STOP_REASONS.get(attrs["stop_reason"], "nothing changed any more")
        sections = Picture("Priors", "priors"), _label_table(self.result)
        return Report(numbers, sections, remark=f"The filter stopped because {reason}.")

    @cached_property
    def regions(self) -> list[NDArray[Any]]:
        """The position of each pixel's label along ``label``, or -1 for none."""
        numbers = self.result["label"].values
        # The spare last entry is the one that the label -1 takes.
        position = np.full(int(numbers.max()) + 2, -1, np.int32)
        position[numbers] = np.arange(len(numbers))
        return [position[each] for each in self.read("labels")]

    @cached_property
    def label_values(self) -> NDArray[Any] | None:
        """Each label's prior as a value of the field, or None if priors are not such values."""
        if self.kind not in ("euclidean", "cielab", "orientation", *TENSOR_MANIFOLDS):
            return None
        values = label_values(self.result)
        return values[:, None] * np.eye(values.shape[1]) if self.kind == "eigenvalues" else values

    def mask(self, n: int) -> NDArray[Any]:
        return self.regions[n] >= 0

    def sample(self) -> tuple[NDArray[Any], np.dtype[Any]]:
        if self.field is not None:
            return super().sample()
        sample = np.zeros(1) if self.label_values is None else self.label_values
        return sample, np.dtype(self.result.attrs["input_dtype"])

    def count(self) -> int:
        return int(np.count_nonzero(self.result["label_pixels"].values))

    def result_images(self) -> tuple[str, Images]:
        title, images = self.count_text(), _region_images(self, _label_colours(self))
        if self.kind == "orientation":
            title = self.with_colouring_name(title)
        elif self.kind == "texture" and self.field is not None:
            greys = [image.mean(axis=-1) for image in self.input_images()]
            images = _darkened(images, [0.55 + 0.45 * grey / 255 for grey in greys])
        elif _has_anisotropy(self):
            title = f"{title} over FA"
            images = _darkened(images, [tensors.brightness(s.points) for s in self.input_slices])
        return title, images

    def result_keys(self, width: float, *, with_input: bool) -> list[Panel]:
        keys = self.colouring.keys() if with_input or _labels_look_like_pixels(self) else []
        if self.kind == "orientation":
            return keys
        return keys + _prior_keys(self, width, with_shares=False)

    def overlay_keys(self, width: float) -> list[Panel]:
        return _label_keys(self, width, _distinct_label_colours(self))

    def result_phases(self) -> list[NDArray[Any]]:
        assert self.label_values is not None
        phases = np.append(phase_numbers(self.label_values), 0)
        return [np.where(phases > 0, phases, -1)[regions] for regions in self.regions]


def _labels_view(scene: LabelScene) -> Rows:
    """Draw each label in a distinct colour, which says nothing about its prior."""
    colours = _distinct_label_colours(scene)
    images = _region_images(scene, colours)
    maps = map_panels(scene.slices, scene.count_text(), images, outlines=scene.outlines())
    return arrange([maps], lambda width: _label_keys(scene, width, colours))


def _objects_view(scene: LabelScene) -> Rows:
    title = f"{scene.result.sizes['object']:,} objects"
    return arrange([map_panels(scene.slices, title, distinct_images(scene.read("object_id")))])


def _priors_view(scene: LabelScene) -> Rows:
    return wrapped(_prior_keys(scene, MAX_WIDTH, with_shares=True), MAX_WIDTH)


def _has_anisotropy(scene: LabelScene) -> bool:
    """Return whether the input is at hand, and holds real tensors."""
    if scene.kind not in TENSOR_MANIFOLDS or scene.field is None:
        return False
    return scene.field.dtype.kind != "c" and scene.input_slices[0].points.ndim == 4


def _region_images(scene: LabelScene, colours: NDArray[np.uint8]) -> Images:
    """Return the images in which each label has its row of `colours`."""
    # The last row is for the number -1, which stands for a pixel without a label.
    colours = np.vstack([colours, BLACK if scene.kind in TENSOR_MANIFOLDS else WHITE])
    return [colours.astype(np.uint8)[regions] for regions in scene.regions]


def _darkened(images: Images, brightnesses: list[NDArray[Any]]) -> Images:
    pairs = zip(images, brightnesses, strict=True)
    return [(image * brightness[..., None]).astype(np.uint8) for image, brightness in pairs]


def _labels_look_like_pixels(scene: LabelScene) -> bool:
    """Return whether a label is shown in the colour that its prior would have as a pixel."""
    if scene.kind in ("euclidean", "cielab"):
        return isinstance(scene.colouring, Rgb | Grey)
    return scene.kind in ("orientation", "axis")


def _distinct_label_colours(scene: LabelScene) -> NDArray[np.uint8]:
    return distinct_colours(np.arange(scene.result.sizes["label"]))


def _label_colours(scene: LabelScene) -> NDArray[np.uint8]:
    """Return the colour of each label in the view `result`."""
    if scene.label_values is None or not _labels_look_like_pixels(scene):
        return _distinct_label_colours(scene)
    return scene.colouring(scene.label_values)


def _prior_keys(scene: LabelScene, width: float, *, with_shares: bool) -> list[Panel]:
    """Return the key of the labels in the view `result`: ellipsoids for tensors, else swatches."""
    colours = _label_colours(scene)
    if scene.kind == "axis" or not isinstance(scene.colouring, tensors.MainDirection):
        return _label_keys(scene, width, colours, with_shares=with_shares)
    assert scene.label_values is not None
    shown, names, notes = _largest_labels(scene, _MAX_ELLIPSOIDS, with_shares=with_shares)
    return scene.colouring.ellipsoids(scene.label_values[shown], names, colours[shown]) + notes


def _label_keys(
    scene: LabelScene, width: float, colours: NDArray[np.uint8], *, with_shares: bool = False
) -> list[Panel]:
    """Return a legend with a swatch for each of the largest labels."""
    shown, names, notes = _largest_labels(scene, _MAX_SWATCHES, with_shares=with_shares)
    title = "Labels, and their shares" if with_shares else "Labels"
    return [charts.legend(names, colours[shown], width, title=title), *notes]


def _largest_labels(
    scene: LabelScene, limit: int, *, with_shares: bool
) -> tuple[NDArray[np.intp], list[str], list[Panel]]:
    """Return the positions and names of the largest labels, and a note if others have pixels."""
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


def _label_table(result: xr.Dataset) -> Table:
    pixels = result["label_pixels"].values
    rows, title = listed_rows(np.argsort(-pixels, kind="stable"), len(pixels), "labels")
    columns = columns_of(result, {"label": "label", "label_pixels": "pixels"}, rows)
    columns["share"] = [f"{share:.1%}" for share in pixels[rows] / pixels.sum()]
    more = {"label_volume": "size", "label_fa": "FA", "label_fa_sd": "SD of FA"}
    more |= {f"label_{name}": text for name, text in TENSOR_MEASURES.items() if name != "fa"}
    return Table(title, columns | columns_of(result, more, rows))
