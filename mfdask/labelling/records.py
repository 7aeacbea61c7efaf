"""What a result of `label` holds."""

from mfdask.results import EACH, ENTROPY, POINT, Column, Map, ResultKind, columns_along

# The reasons for which the filter stops, from the best to the worst.
STOP_REASONS = ("tolerance", "stalled", "max_iterations")
# What the table of labels measures of diffusion tensors.
TENSOR_MEASURES = {
    "fa": "fractional anisotropy",
    "md": "mean diffusivity",
    "ad": "axial diffusivity",
    "rd": "radial diffusivity",
}
_table = columns_along("label", only_with="table")
_slice = columns_along(EACH, only_with="each")
_slice_table = columns_along(EACH, only_with="each --table")
_object = columns_along("object", only_with="objects")


def _fitted(name: str, dtype: str, dims: str, description: str) -> Column:
    """Return a column whose dimensions, apart from `prior`, start as its name does."""
    prefix = name.partition("_")[0]
    own = tuple(dim if dim == "prior" else f"{prefix}_{dim}" for dim in dims.split())
    return Column(name, own, description, only_with="auto", dtype=dtype)


# The arrays of a model that knows its classes by their surroundings, or by their position.
FITTED = (
    _fitted("context_landmarks", "f8", "landmark entry", "The points that others are measured by."),
    _fitted("context_centre", "f8", "measure", "The centre of the points' measures."),
    _fitted("context_basis", "f8", "channel measure", "The matrix that turns them into channels."),
    _fitted("context_steps", "i8", "level axis", "The steps of the smoothing, in pixels."),
    _fitted("context_linear", "f4", "prior term", "The regression, with its intercept last."),
    _fitted("context_power", "f4", "part", "The weight of the regression and of each forest."),
    _fitted("context_offset", "f4", "prior", "What a class's share adds to its distance."),
    _fitted("context_root", "u4", "forest tree", "The first node of each tree."),
    _fitted("context_feature", "u4", "node", "What a node looks at, or a leaf's class."),
    _fitted("context_threshold", "f4", "node", "The value above which its second child is taken."),
    _fitted("context_child", "u4", "node", "Its first child. A leaf is its own."),
    _fitted("position_anchors", "f8", "prior anchor axis", "The indices of each prior's places."),
    _fitted("position_spacing", "f8", "axis", "The spacing, as a multiple of the least."),
    _fitted("position_power", "f8", "", "The factor of the log distance to the nearest place."),
    _fitted("position_extent", "f8", "prior", "The radius over which its marks are scattered."),
)

LABELS = ResultKind(
    name="labels",
    command="label",
    ids="labels",
    exports="mfdask.labelling.exports:LabelExports",
    scene="mfdask.labelling.pictures:LabelScene",
    views=("priors",),
    long_dims=("object",),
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
        ENTROPY,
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
        *FITTED,
        _table(
            "label_volume",
            "Each label's area or volume, in the unit of the coordinates or else in pixels.",
            units="{size}",
        ),
        _table("label_mean", "The mean on the manifold of each label's valid pixels.", POINT),
        *(
            _table(
                f"label_{name}{suffix}",
                f"For 3×3 tensors, the {statistic} of the {measure} over each label's voxels.",
            )
            for suffix, statistic in (("", "average"), ("_sd", "sample standard deviation"))
            for name, measure in TENSOR_MEASURES.items()
        ),
        _slice("slice_pixels", "The number of pixels with each label in each slice.", "label"),
        _slice(
            "slice_volume",
            "The area or volume of each label in each slice, in the unit of the coordinates or "
            "else in pixels.",
            "label",
            units="{size}",
        ),
        _slice_table("slice_mean", "`label_mean` in each slice.", "label", POINT),
        *(
            _slice_table(f"slice_{name}", f"`label_{name}` in each slice.", "label")
            for suffix in ("", "_sd")
            for name in (measure + suffix for measure in TENSOR_MEASURES)
        ),
        _slice("slice_iterations", "The iteration at which each slice has stopped."),
        _slice("slice_entropy", "Each slice's mean entropy at its stop."),
        _slice(
            "slice_stop_reason",
            "Why each slice has stopped: 0 it has converged, 1 it has stalled, 2 it has reached "
            "the limit of iterations.",
            flags=dict(enumerate(STOP_REASONS)),
        ),
        _object("object_label", "The object's label.", dtype="int16"),
        _object("object_pixels", "Its number of pixels.", dtype="int64"),
        _object(
            "object_size",
            "Its area or volume, in the unit of the coordinates or else in pixels.",
            units="{size}",
        ),
        _object(
            "object_centroid",
            "Its centroid, in the coordinates of the grid. Along an axis of `--each`, or one "
            "without numbers as coordinates, this is an index.",
            "axis",
        ),
        _object(
            "object_start", "The index at which its bounding box starts.", "axis", dtype="int64"
        ),
        _object("object_stop", "The first index after its bounding box.", "axis", dtype="int64"),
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

# A model has those columns of `LABELS` that hold the priors and what was fitted to them.
MODEL = ResultKind(
    name="model",
    command="fit",
    ids="",
    exports="mfdask.labelling.exports:ModelExports",
    maps=(),
    columns=tuple(
        each for each in LABELS.columns if each.only_with == "auto" or "prior" in each.dims
    ),
)
