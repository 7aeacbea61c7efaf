"""The views of the children in a result of `parents`, and what the report says of them."""

from functools import partial

import numpy as np
import xarray as xr

from mfdask.plot import charts
from mfdask.plot.colouring import WHITE
from mfdask.plot.layout import Rows, arrange
from mfdask.plot.maps import GRAIN_BOUNDARY, map_panels
from mfdask.plot.palette import distinct_colours
from mfdask.plot.report_parts import Advice, Picture, Table
from mfdask.plot.scene import ResultScene, Views

_TITLES = {"packet": "Packets", "variant": "Variants"}
# The attributes of the fit, each with its caption and its format.
FIGURES = {
    "transformation": ("transformation", "{}"),
    "relationship_change": ("angle from the given relationship", "{:.2f}°"),
    "plane_deviation": ("angle between the parallel planes", "{:.2f}°"),
    "direction_deviation": ("angle between the parallel directions", "{:.2f}°"),
    "fitting_boundaries": ("boundaries of children that fit", "{:.1%}"),
    "boundary_misfit": ("their mean misfit", "{:.2f}°"),
    "reconstructed_fraction": ("child phase with a parent", "{:.1%}"),
    "used_parent_threshold": ("threshold between parents", "{:g}°"),
    "variants": ("variants", "{}"),
    "packets": ("packets", "{}"),
}


def views(result: xr.Dataset) -> Views:
    return {name: partial(_numbers_view, name) for name in _TITLES if name in result}


def _numbers_view(name: str, scene: ResultScene) -> Rows:
    """Draw the variants or the packets within the outlines of the parent grains."""
    count = int(scene.result.attrs[f"{name}s"])
    colours = np.vstack([WHITE, distinct_colours(np.arange(count))]).astype(np.uint8)
    images = [colours[each] for each in scene.read(name)]
    outlines = [[(grains, GRAIN_BOUNDARY)] for grains in scene.regions]
    panels = map_panels(scene.slices, _TITLES[name], images, outlines=outlines)
    names = ["none", *map(str, range(1, count + 1))]
    note = charts.note("The numbers compare only within one parent grain.")
    return arrange([panels], lambda width: [charts.legend(names, colours, width), note])


def remark(result: xr.Dataset) -> str:
    if not result.attrs.get("relationship"):
        return ""
    return "These are the parent grains, reconstructed from the children in the input."


def sections(result: xr.Dataset) -> list[Picture | Table]:
    """Return the report's sections on the relationship and the children, if the result has any."""
    attrs = result.attrs
    if not attrs.get("relationship"):
        return []
    figures = {"given relationship": attrs["relationship"]}
    for name, (caption, form) in FIGURES.items():
        figures |= {caption: form.format(attrs[name])} if name in attrs else {}
    table = Table("Orientation relationship", {"what": figures, "value": figures.values()})
    return [table, *(Picture(_TITLES[name], name) for name in views(result))]


def advice(result: xr.Dataset) -> list[Advice]:
    if result.attrs.get("relationship_is_shown", True):
        return []
    text = (
        "Few boundaries fit it, or few children have a parent, so the parent grains may be "
        "chance. Check the child phase, or try another"
    )
    return [Advice("The map does not show the orientation relationship.", text, "--relationship")]
