"""The options of `convert`, `plot` and `report`."""

from dataclasses import dataclass
from typing import Any

from mfdask.jobs.options import OUTPUT_SECTION
from mfdask.options import Options, one_of, option
from mfdask.results import all_kinds

_SECTION = "The picture"
# The help names the map `labels` by itself, before these.
_VIEWS = [name for kind in all_kinds() for name in kind.views]
_MAPS = {each.name: each for kind in all_kinds() for each in kind.maps if each.name != "labels"}


@dataclass(frozen=True)
class ConvertOptions(Options):
    """The options that only `convert` has."""

    what: str | None = option(
        None,
        metavar="PART",
        help="Which part of a result to write: labels, field (each pixel replaced by its prior, or "
        "the cleaned EBSD map), priors, table, totals (the table of all slices together), "
        "objects, neighbors, boundaries, or one of the maps "
        f"{', '.join(name for name, each in _MAPS.items() if not each.point_sizes)}.",
        default_text="table for .csv; boundaries for .geojson; field for .zarr, .ctf, .ang, "
        ".dream3d and a .vti of grains; else labels",
        section=OUTPUT_SECTION,
    )


@dataclass(frozen=True)
class PictureOptions(Options):
    """The options that only `plot` and `report` have."""

    view: str | None = option(
        None,
        metavar="NAME",
        help="What to draw: compare (the input beside the result), result, input, overlay, marks, "
        f"labels, phases, contrast, poles, offsets, entropy, {', '.join(_VIEWS)}, or one of the "
        f"maps {', '.join(name for name, each in _MAPS.items() if each.is_view)}.",
        default_text="the first of these that the file has",
        section=_SECTION,
    )
    input: Any = option(
        None,
        metavar="FILE",
        help="The field that the result was made from. Repeat it for files that are its channels.",
        repeatable=True,
        once_is_plain=True,
        default_text="the file that the result names",
        section=_SECTION,
    )
    marks: Any = option(
        None,
        metavar="FILE",
        help="Marks to show on the input, as for --priors of label.",
        default_text="for --view marks, the file that the result names",
        section=_SECTION,
    )
    direction: str = option(
        "z",
        metavar="AXIS",
        help="The specimen direction for inverse pole figure colours: x, y or z.",
        check=one_of(("x", "y", "z")),
        section=_SECTION,
    )
    slices: str | None = option(
        None,
        flag="--slice",
        metavar="AXIS=N",
        help="Which slices of a volume or a stack to draw, as in z=12,x=40 or time=3.",
        default_text="three through the centre of the mask, or up to five of a stack",
        section=_SECTION,
    )
    overwrite: bool = option(False, help="Replace an existing file.", section=_SECTION)


@dataclass(frozen=True)
class ViewOptions(Options):
    """The options that only `view` has."""

    folder: str | None = option(
        None,
        metavar="FOLDER",
        help="Where the marks, the model, the job file and its result are kept.",
        default_text="the field's path with .mfdask added, if that can be written",
        section=OUTPUT_SECTION,
    )
