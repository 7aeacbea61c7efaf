"""Zarr arrays that tasks write, a chunk each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike, NDArray

from mfdask.engine.chunks import Chunks
from mfdask.grid.boxes import Box, Shape
from mfdask.storage import Location, zarr_stores


@dataclass(frozen=True)
class OutputArray:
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

    def check(self, chunks: Chunks) -> None:
        """Two tasks that wrote into one stored chunk would lose data, with no error."""
        for side, stored, count in zip(chunks.side, self.side, chunks.counts, strict=True):
            if count > 1 and side % stored:
                raise AssertionError(f"chunks of {chunks.side} straddle stored ones of {self.side}")

    def write(self, box: Box, values: NDArray[Any]) -> None:
        zarr_stores.open_array_to_write(self.location)[box] = values
