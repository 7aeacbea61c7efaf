"""The scene of a result of `grains`, and the views that only it has."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.errors import InputError
from mfdask.grain_finding.status import KEPT
from mfdask.microstructure.pictures import (
    boundaries,
    children,
    grain_shapes,
    measures,
    misorientations,
)
from mfdask.microstructure.pictures.boundaries import BoundaryMaps
from mfdask.microstructure.pictures.boundary_totals import BoundaryTotals
from mfdask.microstructure.pictures.grain_sizes import GrainSizes, histogram
from mfdask.microstructure.pictures.report import report_on
from mfdask.plot import pole_figures
from mfdask.plot.colouring import WHITE
from mfdask.plot.layout import MAX_WIDTH, Panel, Rows, arrange, wrapped
from mfdask.plot.maps import map_panels
from mfdask.plot.orientation_views import contrast_images
from mfdask.plot.orientations import declared_phases, phase_names, phase_numbers
from mfdask.plot.point_sample import sample_points
from mfdask.plot.report_parts import Report
from mfdask.plot.scene import CONTRASTS, Images, ResultScene, Views

_NO_GRAIN = (232, 232, 232)
# Under boundaries, the darkest grey is this light, so that black lines show.
_DARKEST = 0.3


class GrainScene(ResultScene):
    def own_views(self) -> Views:
        views: Views = {"sizes": _sizes_view, "shapes": _shapes_view} if self.count() else {}
        if not self.slices[0].is_line:
            views["boundaries"] = _boundaries_view
            if self.contrast:
                views["contrast"] = partial(_boundaries_view, on_white=False)
        views |= {"misorientations": _misorientations_view, "poles": _poles_view}
        views |= children.views(self.result)
        return views | {n: partial(_angles_view, n) for n in measures.TITLES if n in self.result}

    def report(self) -> Report:
        sizes = self.grain_sizes if self.count() else None
        return report_on(self, sizes, self.boundary_totals, is_volume=self.is_volume)

    @property
    def is_volume(self) -> bool:
        """Whether the sizes of the grains are volumes, and not areas."""
        return str(self.result["grain_size"].attrs.get("units")).endswith("^3")

    @property
    def boundary_measure(self) -> str:
        return "area" if self.is_volume else "length"

    @cached_property
    def cleaned_orientations(self) -> list[NDArray[Any]]:
        return self.read("orientation")

    @cached_property
    def grain_sizes(self) -> GrainSizes:
        return GrainSizes.of(self.result)

    @cached_property
    def boundary_totals(self) -> BoundaryTotals:
        return BoundaryTotals.of(self.result, len(declared_phases(self.attrs)))

    @cached_property
    def boundary_maps(self) -> BoundaryMaps:
        return BoundaryMaps.of(self.result, self.slices, self.regions, totals=self.boundary_totals)

    def result_images(self) -> tuple[str, Images]:
        pairs = zip(self.cleaned_orientations, self.regions, strict=True)
        images = [self.coloured(points, regions >= 0) for points, regions in pairs]
        return self.with_colouring_name(self.count_text()), images

    def result_keys(self, width: float, *, with_input: bool) -> list[Panel]:
        return self.colouring.keys()

    def result_phases(self) -> list[NDArray[Any]]:
        return [np.where(n > 0, n, -1) for n in map(phase_numbers, self.cleaned_orientations)]


def _sizes_view(scene: GrainScene) -> Rows:
    sizes, names = scene.grain_sizes, phase_names(scene.attrs)
    unit = scene.result["grain_diameter"].attrs.get("units") or "pixels"
    size_name = "volume" if scene.is_volume else "area"
    weightings = {"count": sizes.count, size_name: sizes.count * sizes.pixels}
    return [
        [histogram(sizes, unit, weights=w, measure=m, names=names) for m, w in weightings.items()]
    ]


def _shapes_view(scene: GrainScene) -> Rows:
    if "grain_sphericity" not in scene.result:
        raise InputError(
            "this result has no shapes, because a release before 0.4 made it; run grains again"
        )
    return wrapped(grain_shapes.panels(scene.result), MAX_WIDTH)


def _boundaries_view(scene: GrainScene, *, on_white: bool = True) -> Rows:
    """Draw the boundaries on white, and also over the band contrast if the input has one."""
    lines, backgrounds = scene.boundary_maps, {}
    if on_white:
        colours = np.array([_NO_GRAIN, WHITE], np.uint8)
        backgrounds["Boundaries"] = [colours[(ids >= 0).astype(np.intp)] for ids in lines.grains]
    if scene.contrast:
        title = f"Over the {CONTRASTS[scene.contrast]}"
        backgrounds[title] = contrast_images(scene, lines.slices, _DARKEST)
    maps = [map_panels(lines.slices, *each, curves=lines.curves) for each in backgrounds.items()]
    return arrange(
        maps, partial(boundaries.key, scene.boundary_totals, measure=scene.boundary_measure)
    )


def _misorientations_view(scene: GrainScene) -> Rows:
    classes = [str(phase.laue) for phase in declared_phases(scene.attrs)]
    histograms = misorientations.panels(
        scene.boundary_totals, phase_names(scene.attrs), classes, measure=scene.boundary_measure
    )
    return wrapped(histograms, MAX_WIDTH)


def _poles_view(scene: GrainScene) -> Rows:
    """Draw the pole figures of the kept points."""
    points, wanted = scene.result["orientation"], scene.result["status"].variable == KEPT
    sample = sample_points(scene.in_region(points), scene.in_region(wanted))
    return pole_figures.rows(sample, scene.attrs)


def _angles_view(name: str, scene: GrainScene) -> Rows:
    arrays = [each.astype(np.float64) for each in scene.read(name)]
    images, keys = measures.angle_images(arrays, scene.regions)
    outlines = [[(grains, measures.OUTLINE)] for grains in scene.regions]
    panels = map_panels(scene.slices, measures.short_name(name), images, outlines=outlines)
    return arrange([panels], lambda _: keys)
