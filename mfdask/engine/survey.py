"""The survey reads a whole field once, to count its pixels, take its digest and draw a sample.

Every pixel has a random key that depends only on its position and on the seed. The sample consists
of the pixels with the lowest keys, so it does not depend on the chunks.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.executors import Executor
from mfdask.engine.field import Field, evidence_in
from mfdask.engine.hashing import digest, random_keys
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.plan import MemoryCost, Plan, make_plan
from mfdask.engine.resources import Resources
from mfdask.engine.runner import Runner, Stage
from mfdask.errors import InputError
from mfdask.features import Features
from mfdask.grid.boxes import Box, extent, mirror, relative
from mfdask.manifolds.base import DISTANCES_PER_BATCH, Manifold, batches, usable_in_block

# The first reading keeps this many times the wanted number of pixels, because it is not yet known
# how many of them are masked or missing.
_OVERSAMPLING = 6
# A sample of large points gets only a margin for chance, or else as much as these bytes hold.
_LEAST_OVERSAMPLING = 1.2
_OVERSAMPLED_BYTES = 2**25
# The state with which a masked pixel enters the digest. Other states are groups, or -1.
_MASKED = -2


@dataclass(frozen=True)
class Survey:
    """The counts, the digest and the sample of a field, or of one chunk.

    Pixels are sampled by group. If the user has drawn classes, each class is a group. Otherwise all
    pixels form one group.
    """

    inside: int  # the number of pixels in the domain
    known: int  # how many of those are not missing
    digest: int  # a checksum of the points, the mask and the drawn classes
    eligible: NDArray[np.int64]  # for each group, how many pixels could have been sampled
    # The remaining fields describe the sample. That of a whole field is sorted by key.
    keys: NDArray[np.uint64]
    indices: NDArray[np.int64]  # flat positions in the grid
    groups: NDArray[np.int16]
    patches: NDArray[Any]  # (n, offsets, *point); NaN where a neighbour is masked or missing

    @classmethod
    def without_sample(cls, *, known: int, digest: int) -> "Survey":
        """Return the survey of a job that has read its input in its own way."""
        none: Any = np.empty(0)
        return cls(known, known, digest, none, keys=none, indices=none, groups=none, patches=none)

    @property
    def points(self) -> NDArray[Any]:
        """The points of the sampled pixels themselves, without their neighbours."""
        return self.patches[:, 0]


@dataclass(frozen=True)
class SurveyChunk:
    """The task that surveys one chunk."""

    features: Features
    manifold: Manifold
    seed: int
    size: int  # the most pixels to sample of each group
    offsets: NDArray[np.intp]  # of the neighbours to sample with a pixel, which comes first
    shares: NDArray[np.float64]  # for each group, the share of all keys that counts as low
    condition: Callable[[NDArray[Any]], NDArray[np.bool_]] | None = None

    def __call__(self, chunk: ChunkWithHalo) -> Survey:
        evidence = evidence_in(chunk, self.features)
        core = relative(chunk.core, chunk.box)
        known = evidence.inside & usable_in_block(self.manifold, evidence.points, len(core))
        inside = evidence.inside[core].ravel()
        eligible = known[core].flatten()
        groups = np.zeros(len(inside), np.int16)
        if evidence.marks is not None:
            groups = evidence.marks[core].ravel()
        points = evidence.points[core].reshape(-1, *self.features.point_shape)

        states = groups.copy()
        states[~inside] = _MASKED
        limit = min(int(self.shares.max() * 2**64), 2**64 - 1)
        checksum, has_low_key = digest(
            chunk.core, chunk.shape, seed=self.seed, points=points, states=states, limit=limit
        )

        eligible &= groups >= 0
        for batch in batches(len(points), 1):
            if self.condition and (tested := eligible[batch].copy()).any():
                eligible[batch][tested] = self.condition(points[batch][tested])
        candidates = np.flatnonzero(eligible & has_low_key)
        corner = np.array([[span.start] for span in chunk.core])
        positions = np.unravel_index(candidates, extent(core)) + corner
        indices = np.ravel_multi_index(tuple(positions), chunk.shape)
        keys = random_keys(indices, self.seed)
        # `limit` was that of the group with the largest share, so the others keep fewer pixels.
        kept = np.flatnonzero(keys / 2.0**64 <= self.shares[groups[candidates]])
        kept = kept[_lowest(keys[kept], groups[candidates[kept]], self.size)]

        neighbours = tuple(
            mirror(position[kept, None] + offset, length) - span.start
            for position, span, offset, length in zip(
                positions, chunk.box, self.offsets.T, chunk.shape, strict=True
            )
        )
        patches = evidence.points[neighbours]
        patches[~known[neighbours]] = np.nan
        counts = np.array([np.count_nonzero(eligible)])
        if evidence.marks is not None:
            counts = np.bincount(groups[eligible], minlength=len(self.shares))
        return Survey(
            inside=int(np.count_nonzero(inside)),
            known=int(np.count_nonzero(known[core])),
            digest=checksum,
            eligible=counts,
            keys=keys[kept],
            indices=indices[kept],
            groups=groups[candidates[kept]],
            patches=patches,
        )


def _lowest(keys: NDArray[np.uint64], groups: NDArray[np.int16], size: int) -> NDArray[np.intp]:
    """Return where the `size` lowest keys of each group are, in the order of the keys."""
    order = np.argsort(keys)
    groups = groups[order]
    keep = np.zeros(len(order), np.bool_)
    for group in np.flatnonzero(np.bincount(groups)):
        keep[np.flatnonzero(groups == group)[:size]] = True
    return order[keep]


@dataclass(frozen=True)
class Surveyor:
    """Surveys one field, as often as it is asked to."""

    field: Field
    executor: Executor
    seed: int
    boxes: Sequence[Box] | None = None  # if given, only these are read. They must not overlap.

    def sample(self, size: int, offsets: NDArray[np.intp] | None = None, groups: int = 1) -> Survey:
        """Survey the field, and sample `size` pixels of each group, or all if it has fewer.

        `offsets`, of shape (n, axes), says which neighbours are sampled with each pixel. The field
        is read a second time if the first reading has kept too few pixels.
        """
        counts = np.full(groups, math.prod(self.field.shape))
        factor = _oversampling(self._sample_bytes(size * groups, offsets))
        survey = self.draw("Surveying", factor * size / counts, size, offsets=offsets)
        sampled = np.bincount(survey.groups, minlength=groups)
        if (sampled < np.minimum(survey.eligible, size)).any():
            shares = min(factor, 2) * size / np.maximum(survey.eligible, 1)
            survey = self.draw("Sampling", shares, size, offsets=offsets)
        return survey

    def draw(
        self,
        title: str,
        shares: NDArray[np.float64],
        size: int,
        offsets: NDArray[np.intp] | None = None,
        condition: Callable[[NDArray[Any]], NDArray[np.bool_]] | None = None,
    ) -> Survey:
        """Read the field once, and sample up to `size` pixels of each group.

        A pixel can be sampled if its point meets `condition` and its key is low. `shares` says for
        each group which share of all keys counts as low. `title` is for the progress messages.
        """
        field, features = self.field, self.field.features
        offsets = np.zeros((1, features.ndim), np.intp) if offsets is None else offsets
        sample_bytes = self._sample_bytes(size * len(shares), offsets)
        # What the chunks have kept is held together with its join, and perhaps a pickle of that.
        samples = _oversampling(sample_bytes) + (1 if self.executor.is_in_process else 2)
        cost = field.cost(
            tuple(np.abs(offsets).max(axis=0).tolist()),
            working=48 + 3 * features.point_bytes,
            fixed=samples * sample_bytes + 24 * DISTANCES_PER_BATCH,
        )
        task = SurveyChunk(
            features,
            field.manifold,
            seed=self.seed,
            size=size,
            offsets=offsets,
            shares=shares,
            condition=condition,
        )
        if self.boxes is not None:
            parts: list[Survey] = []
            for report in field.on_boxes([(box, task) for box in self.boxes], cost):
                parts = [_join(size, [*parts, report])]
            return parts[0]
        stage = Stage(title, task, sources=field.sources, cost=cost)
        plan = self.executor.resources.planned(partial(self._plan, cost))
        survey: Survey = Runner(plan, self.executor).total(stage, partial(_join, size))
        return survey

    def _sample_bytes(self, pixels: int, offsets: NDArray[np.intp] | None) -> int:
        # Each pixel also has a key, an index and a group, and they are sorted.
        patch = self.field.features.point_bytes * (1 if offsets is None else len(offsets))
        return min(pixels, math.prod(self.field.shape)) * (patch + 48)

    def _plan(self, cost: MemoryCost, resources: Resources) -> Plan:
        """Return a plan whose chunks consist of whole stored ones, if such a plan is good."""
        shape = self.field.shape
        plan = make_plan(shape, [cost], resources)
        assert cost.stored is not None
        axes = zip(plan.chunks.side, cost.stored, shape, strict=True)
        side = tuple(s if s >= n else max(s // stored, 1) * stored for s, stored, n in axes)
        with suppress(InputError):
            aligned = make_plan(shape, [cost], resources, side=side)
            if aligned.workers >= plan.workers and len(aligned.chunks) >= len(plan.chunks) / 2:
                return aligned
        return plan


def _oversampling(sample_bytes: int) -> float:
    return min(max(_OVERSAMPLED_BYTES / sample_bytes, _LEAST_OVERSAMPLING), _OVERSAMPLING)


def _join(size: int, parts: list[Survey]) -> Survey:
    """Add up some surveys, and keep the `size` pixels of each group that have the lowest keys."""
    names = "keys", "indices", "groups"
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    chosen = _lowest(joined["keys"], joined["groups"], size)
    kept: dict[str, Any] = {name: values[chosen] for name, values in joined.items()}
    # The patches are large, so only the chosen ones are copied, and only once.
    patches = np.empty((len(chosen), *parts[0].patches.shape[1:]), parts[0].patches.dtype)
    rows = np.full(len(joined["keys"]), -1)
    rows[chosen] = np.arange(len(chosen))
    ends = np.cumsum([len(part.keys) for part in parts])
    for part, own in zip(parts, np.split(rows, ends[:-1]), strict=True):
        for source in batches(len(own), 256):
            is_chosen = own[source] >= 0
            patches[own[source][is_chosen]] = part.patches[source][is_chosen]
    return Survey(
        inside=sum(part.inside for part in parts),
        known=sum(part.known for part in parts),
        digest=sum(part.digest for part in parts) % 2**64,
        eligible=np.sum([part.eligible for part in parts], axis=0),
        patches=patches,
        **kept,
    )
