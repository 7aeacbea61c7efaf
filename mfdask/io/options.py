"""What a user can say about a file where the file does not."""

from dataclasses import asdict, dataclass
from typing import Any

from mfdask.errors import warn


@dataclass(frozen=True)
class ReadOptions:
    """None leaves the matter to the file. `mfdask.open` describes each."""

    variable: str | None = None
    tensor_order: str | None = None
    symmetry: str | None = None
    columns: str | None = None
    angle_unit: str | None = None
    z_step: float | None = None
    # Not an option, but what the manifold implies: a classifier's fourth class is no opacity.
    opaque: bool = False

    @property
    def given(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value not in (None, False)}


def no_choice(variable: str | None) -> None:
    """For a file with a single array: the user must not believe that another was read."""
    if variable not in (None, "0"):
        warn(f"--variable {variable} is ignored: the file holds one image or array, read whole")
