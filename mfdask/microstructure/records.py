"""What a result of `grains` holds."""

import math
from functools import partial

from mfdask.results import ENTROPY, Column, Map, ResultKind, columns_along

_grain = columns_along("grain")
_boundary = columns_along("boundary")
_of_parents = partial(Map, only_with="relationship", command="parents")

GRAINS = ResultKind(
    name="grains",
    command="grains",
    ids="grain_id",
    exports="mfdask.microstructure.exports:GrainExports",
    scene="mfdask.microstructure.pictures.scene:GrainScene",
    views=("sizes", "shapes", "boundaries", "misorientations"),
    long_dims=("grain", "boundary", "prior"),
    numbered_dim="grain",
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
            fill=-1,
            description="What cleaning did to each pixel: −1 empty, 0 kept, 1 changed (it was "
            "indexed but did not fit), 2 filled (it was unindexed or failed `--quality`).",
            flags={-1: "empty", 0: "kept", 1: "changed", 2: "filled"},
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
        _of_parents(
            "variant",
            dtype="int8",
            fill=0,
            description="The variant of its parent grain that a child's point is nearest to, from "
            "1. Other points have 0.",
        ),
        _of_parents(
            "packet",
            dtype="int8",
            fill=0,
            description="The packet of the point's variant, from 1, or 0. The variants of a packet "
            "share the parent's parallel plane.",
        ),
        _of_parents(
            "misfit",
            dtype="float32",
            fill=math.nan,
            description="The misorientation between a child's point and its variant of the parent "
            "grain's mean. Other points have NaN.",
            units="degrees",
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
        _grain("grain_phase", "The grain's phase, from 1.", dtype="int16"),
        _grain("grain_pixels", "The number of pixels in the grain.", dtype="int64"),
        _grain("grain_size", "The grain's area or volume.", units="{size}"),
        _grain(
            "grain_diameter",
            "The diameter of a disc or ball of the grain's size.",
            units="{length}",
        ),
        _grain(
            "grain_centroid",
            "The grain's centroid, in the coordinates of the map.",
            "axis",
            units="{length}",
        ),
        _grain(
            "grain_aspect_ratio",
            "The longest axis over the shortest axis of the ellipse or ellipsoid that has the "
            "grain's second moments.",
        ),
        _grain(
            "grain_axis_length",
            "The full lengths of the axes of that ellipse or ellipsoid, the longest first.",
            "grain_axis",
            units="{length}",
        ),
        _grain(
            "grain_axis_direction",
            "The unit vector along each of these axes, in the coordinates of the map. Its largest "
            "component is positive. Axes of equal length have NaN.",
            "grain_axis",
            "axis",
            dtype="float32",
        ),
        _grain(
            "grain_perimeter",
            "The grain's perimeter or surface area, without the staircase. It includes holes, and "
            "the rim towards empty pixels and the edge of the grid.",
            units="{boundary_size}",
        ),
        _grain(
            "grain_sphericity",
            "The perimeter of a disc, or the surface area of a ball, of the grain's size, over the "
            "grain's own. It is at most 1.",
        ),
        _grain(
            "grain_neighbors",
            "The number of grains that share a side of a pixel with this one.",
            dtype="int32",
        ),
        _grain(
            "grain_orientation",
            "The mean orientation of the grain's kept points.",
            "component",
            dtype="float32",
        ),
        _grain(
            "grain_spread",
            "The grain orientation spread (GOS): the mean misorientation between the kept points "
            "and their mean, in degrees.",
            units="degrees",
        ),
        _grain(
            "grain_kam", "The mean of `kam` over the grain.", units="degrees", only_with="maps kam"
        ),
        _grain(
            "grain_parent",
            "The group of twins, from 0. Grains that twin boundaries connect have the same number. "
            "This has nothing to do with the command `parents`.",
            only_with="twins",
            dtype="int32",
        ),
        _grain(
            "grain_edge",
            "Whether the grain touches the edge of the grid. The rim of a mask or of a pore does "
            "not count.",
            dtype="bool",
        ),
        _grain(
            "grain_cut",
            "Whether the grain touches the edge of the grid, of a mask or of the scan, so that its "
            "true size is not known. A pore of unindexed points does not count.",
            dtype="bool",
        ),
        _boundary(
            "boundary_grains",
            "Each pair of grains that share a side of a pixel.",
            "side",
            dtype="int32",
        ),
        _boundary(
            "boundary_length",
            "The length or area of the shared sides. They form a staircase, which on a square "
            "grid is on average 4/π times as long as a smooth boundary.",
            units="{boundary_size}",
        ),
        _boundary(
            "boundary_smooth_length",
            "The length or area of the boundary without the staircase.",
            units="{boundary_size}",
        ),
        _boundary(
            "boundary_twin",
            "The number of the first twin law that fits the two mean orientations, from 1, or 0.",
            only_with="twins",
            dtype="int8",
        ),
        _boundary(
            "boundary_misorientation",
            "The misorientation between the two mean orientations in degrees, or NaN between "
            "two phases.",
            units="degrees",
        ),
        _boundary(
            "boundary_phase_misorientation",
            "The smallest angle between the mean orientations of grains of two phases, under both "
            "symmetries, in degrees. It is NaN within a phase.",
            units="degrees",
        ),
        Column(
            "priors",
            ("prior", "component"),
            "The mean orientation of each region.",
            dtype="float32",
        ),
        ENTROPY,
    ),
)
