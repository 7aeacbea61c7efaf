"""The options that all jobs share: what the input's values mean, and how the job is run."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

from mfdask.options import Options, integer, one_of, option
from mfdask.units import parse_bytes

if TYPE_CHECKING:
    from mfdask.manifolds import Manifold

ManifoldName = Literal[
    "euclidean",
    "cielab",
    "spd",
    "eigenvalues",
    "axis",
    "texture",
    "orientation",
    "distances",
    "probabilities",
    "logits",
]
MANIFOLDS: tuple[str, ...] = get_args(ManifoldName)

OUTPUT_SECTION = "Output and checkpoints"
_FIELD_SECTION, _COMPUTING_SECTION = "The field", "Computing (these never change the result)"


@dataclass(frozen=True)
class FieldOptions(Options):
    """These options turn an array into a field on a manifold. `load_input` checks them."""

    manifold: "str | Manifold | None" = option(
        None,
        metavar="NAME",
        help=f"What a pixel is, which decides how distances are measured: {', '.join(MANIFOLDS)}.",
        default_text="as the file says, else euclidean",
        section=_FIELD_SECTION,
    )
    ndim: int | None = option(
        None,
        metavar="N",
        flag_type=int,
        help="How many axes the grid has, if the file does not say. The other axes form a pixel.",
        section=_FIELD_SECTION,
    )
    each: str | Sequence[str] | None = option(
        None,
        metavar="DIMS",
        help="Dimensions such as time or time,subject. Each index along them is a separate field.",
        takes_list=True,
        section=_FIELD_SECTION,
    )
    channel_dim: str | None = option(
        None,
        metavar="NAME",
        help="The dimension that holds the components of a pixel.",
        default_text="found from the names and the shape",
        section=_FIELD_SECTION,
    )
    region: Any = option(
        None,
        metavar="BOX",
        help="Work only on this box of indices, such as y=100:612,x=0:512. It keeps its place in "
        "space.",
        takes_list=True,
        section=_FIELD_SECTION,
    )
    mask: Any = option(
        None,
        metavar="FILE",
        help="An image, which is placed by its position, or GeoJSON. Pixels where it is 0 are "
        "left out. With --each file, give one for all inputs, one for each, or a quoted pattern.",
        repeatable=True,
        once_is_plain=True,
        is_path=True,
        section=_FIELD_SECTION,
    )
    phase_distance: float | None = option(
        None,
        metavar="X",
        flag_type=float,
        help="The distance between two orientations of different crystal phases.",
        default_text="1",
        section=_FIELD_SECTION,
    )


@dataclass(frozen=True)
class RunOptions(Options):
    """These options say where a job writes and what it runs on. None changes the result."""

    output: str | os.PathLike[str] | None = None
    overwrite: bool = option(
        False,
        help="Replace an existing OUTPUT. The old one stays until the new one is complete.",
        section=OUTPUT_SECTION,
    )
    resume: bool = option(
        False,
        help="Continue an interrupted job from its checkpoint, if there is one.",
        section=OUTPUT_SECTION,
    )
    ome_version: str | None = option(
        None,
        metavar="VERSION",
        help="The version of an .ome.zarr OUTPUT: 0.5, or 0.4 for viewers that lack Zarr 3.",
        default_text="0.5",
        check=one_of(("0.4", "0.5")),
        section=OUTPUT_SECTION,
    )
    workers: int | None = option(
        None,
        metavar="N",
        flag_type=int,
        help="How many cores to use.",
        default_text="all",
        check=integer(),
        section=_COMPUTING_SECTION,
    )
    memory: int | None = option(
        None,
        metavar="SIZE",
        help="The most memory that the whole job may use, such as 2GB.",
        default_text="what is free",
        check=lambda _, amount: parse_bytes(amount),
        section=_COMPUTING_SECTION,
    )
    chunks: Any = option(
        None,
        metavar="SIDE",
        help="The size of a chunk in pixels, such as 512 or 32x128x128.",
        default_text="chosen to fit the memory",
        takes_list=True,
        section=_COMPUTING_SECTION,
    )
    iterations_per_pass: int | None = option(
        None,
        metavar="N",
        flag_type=int,
        help="The most iterations between two checkpoints.",
        default_text="chosen with the chunks",
        check=integer(),
        section=_COMPUTING_SECTION,
    )
    scheduler: Any = option(
        None,
        metavar="WHERE",
        help="Where the work runs: threads, processes, the address of a Dask scheduler, or its "
        "scheduler file.",
        default_text="threads",
        excludes="cluster",
        section=_COMPUTING_SECTION,
    )
    cluster: Any = option(
        None,
        metavar="FILE",
        flag_type=object,
        help="A TOML profile that says how to get workers from a batch system such as SLURM.",
        is_path=True,
        excludes="scheduler",
        section=_COMPUTING_SECTION,
    )

    @classmethod
    def take(cls, keywords: Any) -> "RunOptions":
        """Take the output too. It is an argument of each command, and has no flag."""
        return replace(super().take(keywords), output=keywords.pop("output", None))
