"""What a user can say about a file where the file does not."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    """None leaves the matter to the file. `mfdask.open` describes each."""

    variable: str | None = None
    tensor_order: str | None = None
    symmetry: str | None = None
    columns: str | None = None
    angle_unit: str | None = None
    z_step: float | None = None
