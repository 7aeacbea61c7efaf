"""What a result of `label` holds."""

from mfdask.results import EACH, ENTROPY, POINT, Column, Map, ResultKind

# The reasons for which the filter stops, from the best to the worst.
STOP_REASONS = ("tolerance", "stalled", "max_iterations")
# What the table of labels measures of diffusion tensors.
TENSOR_MEASURES = {
    "fa": "fractional anisotropy",
    "md": "mean diffusivity",
    "ad": "axial diffusivity",
    "rd": "radial diffusivity",
}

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
        Column(
            "object_label", ("object",), "The object's label.", only_with="objects", dtype="int16"
        ),
        Column(
            "object_pixels",
            ("object",),
            "Its number of pixels.",
            only_with="objects",
            dtype="int64",
        ),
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
            dtype="int64",
        ),
        Column(
            "object_stop",
            ("object", "axis"),
            "The first index after its bounding box.",
            only_with="objects",
            dtype="int64",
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
