"""What weights need to know of a field's grid."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    millimetres: tuple[float, ...] | None = None  # the spacing along each axis, where known
    hexagonal: str | None = None  # "odd" or "even": the rows that are shifted by +half a step
