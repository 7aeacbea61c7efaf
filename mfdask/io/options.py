"""The options with which a user says about a file what the file itself does not say."""

from dataclasses import asdict, dataclass
from typing import Any, Literal

from mfdask.errors import warn
from mfdask.options import Options, option

TensorOrder = Literal["upper", "lower", "diag", "none"]
AngleUnit = Literal["degrees", "radians"]
ALPHA_CHOICES = ("mask", "channel")

CAMINO_NOTE = "The eight values of a voxel are read as Camino's exit code, ln S0 and tensor."
_SECTION = "Reading the file"


@dataclass(frozen=True)
class ReadOptions(Options):
    """An option that is None leaves the matter to the file. Each reader checks what it uses."""

    variable: str | None = option(
        None,
        metavar="NAME",
        help="Which variable, image series or EBSD scan to read, if the file has several. "
        "Variables with commas between them become the channels of one field.",
        section=_SECTION,
    )
    tensor_order: str | None = option(
        None,
        metavar="ORDER",
        help="The order of a tensor's six components: upper (FSL), lower (ANTs, DIPY) or diag "
        "(MRtrix). With none, they are read as six plain channels.",
        default_text="found from the data",
        section=_SECTION,
    )
    symmetry: str | None = option(
        None,
        metavar="CLASSES",
        help="The Laue class of each crystal phase, as in m-3m,6/mmm, or one class for all phases.",
        default_text="as the file says",
        takes_list=True,
        section=_SECTION,
    )
    columns: str | None = option(
        None,
        metavar="NAMES",
        help="The columns of a table of Euler angles that has no header, as in "
        "phi1,Phi,phi2,x,y,phase.",
        takes_list=True,
        section=_SECTION,
    )
    angle_unit: str | None = option(
        None,
        metavar="UNIT",
        help="The unit of the Euler angles in an EBSD file: degrees or radians.",
        default_text="as the format says",
        section=_SECTION,
    )
    z_step: float | None = option(
        None,
        metavar="LENGTH",
        flag_type=float,
        help="The distance between the slices of a stack, in the unit of x and y.",
        section=_SECTION,
    )
    nodata: float | str | None = option(
        None,
        metavar="VALUE",
        help="Pixels of this value, which may be nan, are left out. With none, the file's own "
        "no-data value is an ordinary value.",
        default_text="as the file says",
        section=_SECTION,
    )
    alpha: str | None = option(
        None,
        metavar="USE",
        help="What an image's alpha channel is: mask, or channel for a measurement such as near "
        "infrared.",
        default_text="mask, except in a GeoTIFF that is mostly half transparent",
        section=_SECTION,
    )
    # The manifold sets this, not the user: a classifier's fourth class is not an alpha channel.
    opaque: bool = False

    @property
    def given(self) -> dict[str, Any]:
        """The options that were set, as a result records them."""
        return {k: v for k, v in asdict(self).items() if v is not None and v is not False}


def warn_if_variable_named(variable: str | None) -> None:
    """Warn if a variable was named in a file that has only one array."""
    if variable not in (None, "0"):
        warn(f"--variable {variable} is ignored, because the file holds only one image or array")
