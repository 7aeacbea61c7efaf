"""The Zarr arrays that tasks write. Each task writes the part that its chunk covers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike, NDArray

from mfdask.engine.chunks import Chunks
from mfdask.grid.boxes import Box, Shape
from mfdask.storage import Location, zarr_stores


@dataclass(frozen=True)
class OutputArray:
    """A Zarr array on the grid, which the tasks of a stage can write at the same time."""

    location: Location
    side: Shape  # of its stored chunks, along the grid's axes

    @classmethod
    def create(
        cls,
        location: Location,
        chunks: Chunks,
        dims: Sequence[str],
        dtype: DTypeLike,
        fill_value: Any,
        point_shape: Shape = (),
        attributes: Mapping[str, Any] | None = None,
    ) -> "OutputArray":
        """Create an empty array on the grid of `chunks`, with `point_shape` as its last axes."""
        side = tuple(map(min, chunks.side, chunks.shape))
        zarr_stores.create_array(
            location,
            shape=chunks.shape + point_shape,
            chunks=side + point_shape,
            dtype=dtype,
            fill_value=fill_value,
            dimension_names=list(dims),
            attributes=dict(attributes or {}),
        )
        return cls(location, side)

    def check_alignment(self, chunks: Chunks) -> None:
        """Make sure that no stored chunk lies in two of the job's chunks.

        Two tasks that wrote into the same stored chunk would lose data without any error.
        """
        for side, stored, count in zip(chunks.side, self.side, chunks.counts, strict=True):
            if count > 1 and side % stored:
                raise AssertionError(f"chunks of {chunks.side} straddle stored ones of {self.side}")

    def write(self, box: Box, values: NDArray[Any]) -> None:
        zarr_stores.open_array_to_write(self.location)[box] = values
