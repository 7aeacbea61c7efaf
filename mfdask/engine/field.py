"""A field as the engine sees it: lazy arrays, and how a task turns their blocks into points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import dask
import dask.array as da
import numpy as np

from mfdask.engine.input_checksums import InputChecksums
from mfdask.engine.overlap import ChunkWithHalo, Task
from mfdask.engine.plan import MemoryCost
from mfdask.engine.sources import PixelArray, SourcePart
from mfdask.features import Evidence, Features, Place
from mfdask.grid.boxes import Box, Shape, extent, relative, widen
from mfdask.manifolds import Manifold
from mfdask.manifolds.base import POINTS_PER_CHECK
from mfdask.workers import on_workers


@dataclass(frozen=True)
class Field:
    """The input of a job: its values, what they mean, and which pixels count."""

    values: da.Array  # (*grid, *pixel)
    features: Features
    manifold: Manifold
    mask: da.Array | None = None  # True in the domain
    marks: da.Array | None = None  # the classes that a user drew, from 0; -1 elsewhere
    checksums: InputChecksums = field(default_factory=InputChecksums, compare=False)
    # What tasks read in place of an array, by the name of that array.
    copies: dict[str, PixelArray] = field(default_factory=dict, compare=False)

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape[: self.features.ndim])

    @property
    def sources(self) -> dict[str, PixelArray]:
        """The arrays that a task must read, under the names that `evidence_in` expects."""
        return {name: self.copies.get(own.array.name, own) for name, own in self._originals.items()}

    @cached_property
    def _originals(self) -> dict[str, PixelArray]:
        arrays = {"values": self.values, "mask": self.mask, "marks": self.marks}
        return {
            name: PixelArray(array, len(self.shape), self.checksums)
            for name, array in arrays.items()
            if array is not None
        }

    def cost(self, halo: Shape | None = None, working: float = 0, fixed: float = 0) -> MemoryCost:
        """Return the memory cost of a task that reads this field.

        The arguments are what the task itself needs, as in `MemoryCost`. The cost of reading the
        field and of computing its features is added to them.
        """
        zeros = (0,) * len(self.shape)
        held = sum(source.held for source in self.sources.values())
        return MemoryCost(
            halo=tuple(a + b for a, b in zip(self.features.halo, halo or zeros, strict=True)),
            radius=zeros,
            # The task gets a copy of the values, in which the halo is joined to the chunk.
            working=held + self.features.working_bytes + working,
            held=held,
            fixed=fixed,
            # Points are checked and compared in batches, with several temporary arrays.
            batched=8 * self.features.point_bytes,
            batch=POINTS_PER_CHECK,
            reading=max(source.reading for source in self.sources.values()),
            stored=self.sources["values"].stored,
        )

    def on_boxes(self, tasks: Sequence[tuple[Box, Task]], cost: MemoryCost) -> Iterator[Any]:
        """Run each task on the workers, on its own box with the halo of `cost`, in their order."""
        wide = [widen(core, cost.halo, self.shape) for core, _ in tasks]
        calls = (
            (
                task,
                ChunkWithHalo(self.shape, (), core=core, box=box, blocks={}),
                {name: source.part(box) for name, source in self.sources.items()},
            )
            for (core, task), box in zip(tasks, wide, strict=True)
        )
        pixels = max(math.prod(extent(box)) for box in wide)
        memory = pixels * cost.working + cost.fixed + cost.reading
        return on_workers(_on_box, calls, memory=memory)


def _on_box(call: tuple[Task, ChunkWithHalo, Mapping[str, SourcePart]]) -> Any:
    task, chunk, parts = call
    spans = [[span] for span in chunk.box]
    blocks = {name: part.window(spans).compute(scheduler=dask.get) for name, part in parts.items()}
    return task(replace(chunk, blocks=blocks))


def evidence_in(chunk: ChunkWithHalo, features: Features) -> Evidence:
    """Return the points, the domain and the drawn classes of a chunk with its halo."""
    points, inside = features(
        chunk.blocks["values"], chunk.blocks.get("mask"), Place(chunk.box, chunk.shape)
    )
    return Evidence(points, inside, chunk.blocks.get("marks"))


def core_evidence(chunk: ChunkWithHalo, features: Features) -> Evidence:
    """Return the points, the domain and the drawn classes of a chunk without its halo, flat."""
    whole = evidence_in(chunk, features)
    core = relative(chunk.core, chunk.box)
    return Evidence(
        np.ascontiguousarray(whole.points[core]).reshape(-1, *features.point_shape),
        whole.inside[core].ravel(),
        None if whole.marks is None else whole.marks[core].ravel(),
    )
