"""What each kind of result holds, as plain records.

A *map* is a variable with a value for every pixel. The Zarr arrays that a job creates, the names
that an input must not use, the parts that `convert` writes, the views that `plot` draws and the
tables in the manual all follow from these records.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

# The values of the map `status`.
EMPTY, KEPT, CHANGED, FILLED = -1, 0, 1, 2
# Among the dimensions of a table column, this stands for those of one prior.
POINT = "..."
# This stands for the dimensions of the option `each`.
EACH = "each..."
# The reasons for which the filter stops, from the best to the worst.
STOP_REASONS = ("tolerance", "stalled", "max_iterations")
# What the table of labels measures of diffusion tensors.
TENSOR_MEASURES = {
    "fa": "fractional anisotropy",
    "md": "mean diffusivity",
    "ad": "axial diffusivity",
    "rd": "radial diffusivity",
}


@dataclass(frozen=True)
class Map:
    """A variable on the input's grid. A function of the same name computes it for one chunk."""

    name: str
    dtype: str
    fill: Any  # the value of a pixel that has none
    description: str
    units: str | None = None
    point_sizes: Mapping[str, int] = field(default_factory=dict)  # the dimensions after the grid's
    flags: Mapping[int, str] = field(default_factory=dict)  # the meaning of each value
    only_with: str | None = None  # the option that must be set for a result to have it
    coordinate_of: str | None = None  # the map that xarray attaches it to
    is_view: bool = True  # False where another view of `plot` already shows it


@dataclass(frozen=True)
class Column:
    """A variable that is not on the grid. The job fills in the braces in its units."""

    name: str
    dims: tuple[str, ...]
    description: str
    units: str | None = None
    only_with: str | None = None
    flags: Mapping[int, str] = field(default_factory=dict)  # the meaning of each value


@dataclass(frozen=True)
class ResultKind:
    name: str  # the attribute ``mfdask`` of a result
    maps: tuple[Map, ...]
    columns: tuple[Column, ...]
    ids: str  # the map that numbers the regions
    # The parts that the job can write in another format than Zarr, and the maps that each needs.
    exported_parts: Mapping[str, tuple[str, ...]]
    reserved_prefixes: tuple[str, ...] = ()

    def maps_with(self, options: Collection[str]) -> list[Map]:
        """Return the maps of a result for which these options are set."""
        return [each for each in self.maps if each.only_with in (None, *options)]

    def reserves(self, name: str, options: Collection[str]) -> bool:
        """Return whether a result with these options has a variable or dimension of this name."""
        names = {n for each in self.maps_with(options) for n in (each.name, *each.point_sizes)}
        for column in self.columns:
            if column.only_with in (None, *options):
                names |= {column.name, *column.dims}
        return name in names or name.startswith(self.reserved_prefixes)


_ENTROPY = Column(
    "entropy",
    ("iteration",),
    "The mean entropy of the label probabilities after each iteration. Iterations count from 1.",
)

LABELS = ResultKind(
    name="labels",
    ids="labels",
    exported_parts={"labels": ("labels",)},
    maps=(
        Map(
            "labels",
            dtype="int16",
            fill=-1,
            description="Each pixel's label, from 0, or your own numbers for drawn classes. It is "
            "−1 outside the domain.",
            is_view=False,
        ),
        Map(
            "object_id",
            dtype="int32",
            fill=-1,
            description="Each pixel's object, or −1 outside the domain. Objects count from 0, in "
            "the raster order of their first pixels.",
            only_with="objects",
        ),
    ),
    columns=(
        Column(
            "priors",
            ("prior", POINT),
            "The priors. Those of an integer image are scaled to [0, 1], those of `cielab` "
            "are L\\*a\\*b\\* divided by 100, and those of `eigenvalues` are natural logarithms.",
        ),
        _ENTROPY,
        Column("label_pixels", ("label",), "The number of pixels with each label."),
        Column("prior_label", ("prior",), "Each prior's class. Only drawn classes have this."),
        Column(
            "shape_origin",
            ("shape_value",),
            "If classes have shapes, the flattened base point of their tangent space. For "
            "matrices it is the W that turns that point X into W X W' = 1.",
            only_with="auto",
        ),
        Column(
            "shape_basis",
            ("shape_coordinate", "shape_tangent"),
            "If classes have shapes, the matrix that turns tangent vectors into coordinates.",
            only_with="auto",
        ),
        Column(
            "shape_whitening",
            ("prior", "shape_row", "shape_coordinate"),
            "If each class has its own shape, the matrix that makes its spread round.",
            only_with="auto",
        ),
        Column(
            "label_volume",
            ("label",),
            "Each label's area or volume, in the unit of the coordinates or else in pixels.",
            units="{size}",
            only_with="table",
        ),
        Column(
            "label_mean",
            ("label", POINT),
            "The mean on the manifold of each label's valid pixels.",
            only_with="table",
        ),
        *(
            Column(
                f"label_{name}{suffix}",
                ("label",),
                f"For 3×3 tensors, the {statistic} of the {measure} over each label's voxels.",
                only_with="table",
            )
            for suffix, statistic in (("", "average"), ("_sd", "sample standard deviation"))
            for name, measure in TENSOR_MEASURES.items()
        ),
        Column(
            "slice_pixels",
            (EACH, "label"),
            "The number of pixels with each label in each slice.",
            only_with="each",
        ),
        Column(
            "slice_volume",
            (EACH, "label"),
            "The area or volume of each label in each slice, in the unit of the coordinates or "
            "else in pixels.",
            units="{size}",
            only_with="each",
        ),
        Column(
            "slice_iterations",
            (EACH,),
            "The iteration at which each slice has stopped.",
            only_with="each",
        ),
        Column(
            "slice_entropy", (EACH,), "Each slice's mean entropy at its stop.", only_with="each"
        ),
        Column(
            "slice_stop_reason",
            (EACH,),
            "Why each slice has stopped: 0 it has converged, 1 it has stalled, 2 it has reached "
            "the limit of iterations.",
            only_with="each",
            flags=dict(enumerate(STOP_REASONS)),
        ),
        Column("object_label", ("object",), "The object's label.", only_with="objects"),
        Column("object_pixels", ("object",), "Its number of pixels.", only_with="objects"),
        Column(
            "object_size",
            ("object",),
            "Its area or volume, in the unit of the coordinates or else in pixels.",
            units="{size}",
            only_with="objects",
        ),
        Column(
            "object_centroid",
            ("object", "axis"),
            "Its centroid, in the coordinates of the grid. Along an axis of `--each`, or one "
            "without numbers as coordinates, this is an index.",
            only_with="objects",
        ),
        Column(
            "object_start",
            ("object", "axis"),
            "The index at which its bounding box starts.",
            only_with="objects",
        ),
        Column(
            "object_stop",
            ("object", "axis"),
            "The first index after its bounding box.",
            only_with="objects",
        ),
        Column(
            "objective",
            ("iteration",),
            "The objective function F(W) after each iteration.",
            only_with="objective",
        ),
        Column(
            "state",
            ("state_byte",),
            "The packed state of the filter, which `result.mf.assignment()` reads.",
            only_with="soft",
        ),
    ),
)

GRAINS = ResultKind(
    name="grains",
    ids="grain_id",
    exported_parts={
        "table": (),
        "field": ("orientation", "status", "mask"),
        "labels": ("grain_id",),
        "boundaries": ("grain_id",),
    },
    reserved_prefixes=("grain_", "boundary_"),
    maps=(
        Map(
            "grain_id",
            dtype="int32",
            fill=-1,
            description="Each pixel's grain, or −1 for none. Grains count from 0, in the raster "
            "order of their first pixels.",
            is_view=False,
        ),
        Map(
            "orientation",
            dtype="float32",
            fill=math.nan,
            description="The cleaned map as (w, x, y, z, phase), with NaN in empty pixels. Kept "
            "points are as measured, and are not smoothed.",
            point_sizes={"component": 5},
            is_view=False,
        ),
        Map(
            "phase",
            dtype="int16",
            fill=0,
            description="Each pixel's phase, from 1, or 0 in an empty pixel.",
            is_view=False,
        ),
        Map(
            "status",
            dtype="int8",
            fill=EMPTY,
            description="What cleaning did to each pixel: −1 empty, 0 kept, 1 changed (it was "
            "indexed but did not fit), 2 filled (it was unindexed or failed `--quality`).",
            flags={EMPTY: "empty", KEPT: "kept", CHANGED: "changed", FILLED: "filled"},
        ),
        Map(
            "kam",
            dtype="float32",
            fill=math.nan,
            description="The kernel average misorientation: a kept point's mean misorientation to "
            "the kept points around it in the same grain, or NaN if there are none.",
            units="degrees",
            only_with="maps kam",
        ),
        Map(
            "grod",
            dtype="float32",
            fill=math.nan,
            description="The grain reference orientation deviation: a kept point's misorientation "
            "to its grain's mean. Other points have NaN.",
            units="degrees",
            only_with="maps grod",
        ),
        # Without it, a cleaned map could not tell unmeasured cells from unindexed ones.
        Map(
            "mask",
            dtype="bool",
            fill=False,
            description="False outside the domain. The input's own mask counts as `--mask`.",
            only_with="mask",
            coordinate_of="orientation",
        ),
        Map(
            "labels",
            dtype="int32",
            fill=-1,
            description="Each pixel's region, before regions are merged into grains.",
            is_view=False,
        ),
    ),
    columns=(
        Column("grain_phase", ("grain",), "The grain's phase, from 1."),
        Column("grain_pixels", ("grain",), "The number of pixels in the grain."),
        Column("grain_size", ("grain",), "The grain's area or volume.", units="{size}"),
        Column(
            "grain_diameter",
            ("grain",),
            "The diameter of a disc or ball of the grain's size.",
            units="{length}",
        ),
        Column(
            "grain_centroid",
            ("grain", "axis"),
            "The grain's centroid, in the coordinates of the map.",
            units="{length}",
        ),
        Column(
            "grain_aspect_ratio",
            ("grain",),
            "The longest axis over the shortest axis of the ellipse or ellipsoid that has the "
            "grain's second moments.",
        ),
        Column(
            "grain_orientation",
            ("grain", "component"),
            "The mean orientation of the grain's kept points.",
        ),
        Column(
            "grain_spread",
            ("grain",),
            "The grain orientation spread (GOS): the mean misorientation between the kept points "
            "and their mean, in degrees.",
            units="degrees",
        ),
        Column(
            "grain_kam",
            ("grain",),
            "The mean of `kam` over the grain.",
            units="degrees",
            only_with="maps kam",
        ),
        Column(
            "grain_parent",
            ("grain",),
            "The parent grain, from 0. Grains that twin boundaries connect have the same parent.",
            only_with="twins",
        ),
        Column(
            "grain_edge",
            ("grain",),
            "Whether the grain touches the edge of the grid. The rim of a mask or of a pore does "
            "not count.",
        ),
        Column(
            "grain_cut",
            ("grain",),
            "Whether the grain touches the edge of the grid, of a mask or of the scan, so that its "
            "true size is not known. A pore of unindexed points does not count.",
        ),
        Column(
            "boundary_grains",
            ("boundary", "side"),
            "Each pair of grains that share a side of a pixel.",
        ),
        Column(
            "boundary_length",
            ("boundary",),
            "The length or area of the shared sides. They form a staircase, which on a square "
            "grid is on average 4/π times as long as a smooth boundary.",
            units="{boundary_size}",
        ),
        Column(
            "boundary_smooth_length",
            ("boundary",),
            "The length or area of the boundary without the staircase.",
            units="{boundary_size}",
        ),
        Column(
            "boundary_twin",
            ("boundary",),
            "The number of the first twin law that fits the two mean orientations, from 1, or 0.",
            only_with="twins",
        ),
        Column(
            "boundary_misorientation",
            ("boundary",),
            "The misorientation between the two mean orientations in degrees, or NaN between "
            "two phases.",
            units="degrees",
        ),
        Column("priors", ("prior", "component"), "The mean orientation of each region."),
        _ENTROPY,
    ),
)

KINDS = {kind.name: kind for kind in (LABELS, GRAINS)}
