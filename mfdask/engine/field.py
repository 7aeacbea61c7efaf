"""A field as the engine sees it: lazy arrays, and how a task turns their blocks into points."""

from dataclasses import dataclass, field

import dask.array as da
import numpy as np

from mfdask.engine.input_checksums import InputChecksums
from mfdask.engine.overlap import Patch
from mfdask.engine.plan import Load
from mfdask.engine.sources import Pixels
from mfdask.features import Features
from mfdask.filter.evidence import Evidence
from mfdask.filter.tiles import Shape, relative
from mfdask.manifolds import Manifold


@dataclass(frozen=True)
class Field:
    values: da.Array  # (*grid, *pixel)
    features: Features
    manifold: Manifold
    mask: da.Array | None = None
    marks: da.Array | None = None  # the classes that a user drew, from 0; -1 elsewhere
    checksums: InputChecksums = field(default_factory=InputChecksums, compare=False)

    @property
    def shape(self) -> Shape:
        return tuple(self.values.shape[: self.features.ndim])

    @property
    def sources(self) -> dict[str, Pixels]:
        arrays = {"values": self.values, "mask": self.mask, "marks": self.marks}
        return {
            name: Pixels(array, len(self.shape), self.checksums)
            for name, array in arrays.items()
            if array is not None
        }

    def load(self, halo: Shape | None = None, working: float = 0, fixed: float = 0) -> Load:
        """The needs of a task that reads this field, and has these of its own."""
        nothing = (0,) * len(self.shape)
        return Load(
            halo=tuple(a + b for a, b in zip(self.features.halo, halo or nothing, strict=True)),
            radius=nothing,
            working=self.features.working_bytes + working,
            held=sum(source.held for source in self.sources.values()),
            fixed=fixed,
            reading=max(source.reading for source in self.sources.values()),
        )


def evidence_in(patch: Patch, features: Features) -> Evidence:
    """The points of a patch that was read from a field's sources."""
    points, inside = features(patch.blocks["values"], patch.blocks.get("mask"))
    return Evidence(points, inside, patch.blocks.get("marks"))


def core_evidence(patch: Patch, features: Features) -> Evidence:
    """The same without the halo, and with the grid flattened."""
    whole, core = evidence_in(patch, features), relative(patch.core, patch.box)
    return Evidence(
        np.ascontiguousarray(whole.points[core]).reshape(-1, *features.point_shape),
        whole.inside[core].ravel(),
        None if whole.marks is None else whole.marks[core].ravel(),
    )
