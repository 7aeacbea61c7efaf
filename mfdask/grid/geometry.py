"""The description of a field's grid that weights and output formats use."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Grid:
    """The shape of a field's grid, its spacing, and whether it is hexagonal."""

    shape: tuple[int, ...]
    millimetres: tuple[float, ...] | None = None  # the spacing along each axis, where known
    # On a hexagonal grid, the "odd" or the "even" rows are shifted by half a step towards +x.
    hexagonal: str | None = None
