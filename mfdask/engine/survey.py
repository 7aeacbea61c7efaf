"""One reading of a whole field: its counts, its digest, and a seeded sample.

Every pixel has a random key that depends only on its place and the seed. A sample is the pixels
with the lowest keys, so it does not depend on the chunks.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.engine.executors import Executor
from mfdask.engine.field import Field, evidence_in
from mfdask.engine.hashing import digest, random_keys
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.plan import make_plan
from mfdask.engine.runner import Runner, Stage
from mfdask.features import Features
from mfdask.grid.boxes import extent, mirror, relative
from mfdask.manifolds.base import BATCH, RUN, Manifold, usable

# So many times the wanted number are let through, in the hope that enough of them are eligible.
_SURPLUS = 6


@dataclass(frozen=True)
class Survey:
    inside: int  # pixels of the domain
    known: int  # of those, the ones that are not missing
    digest: int
    eligible: NDArray[np.int64]  # per group, the pixels that could have been drawn
    # The sample, by rising key:
    keys: NDArray[np.uint64]
    indices: NDArray[np.int64]
    groups: NDArray[np.int16]
    patches: NDArray[Any]  # (n, offsets, *point); NaN where a neighbour is masked or missing

    @property
    def points(self) -> NDArray[Any]:
        return self.patches[:, 0]


@dataclass(frozen=True)
class SurveyChunk:
    """The task. Its groups are the drawn classes where there are marks; otherwise there is one."""

    features: Features
    manifold: Manifold
    seed: int
    offsets: NDArray[np.intp]  # of the neighbours to bring along, the pixel itself first
    shares: NDArray[np.float64]  # per group, of the range of keys
    condition: Callable[[NDArray[Any]], NDArray[np.bool_]] | None = None

    def __call__(self, chunk: ChunkWithHalo) -> Survey:
        evidence, core = evidence_in(chunk, self.features), relative(chunk.core, chunk.box)
        everything = np.ascontiguousarray(evidence.points).reshape(-1, *self.features.point_shape)
        known = evidence.inside & _in_runs(
            lambda run: usable(self.manifold, run), everything
        ).reshape(evidence.inside.shape)
        inside, eligible = evidence.inside[core].ravel(), known[core].flatten()
        groups = np.zeros(len(inside), np.int16)
        if evidence.marks is not None:
            groups = evidence.marks[core].ravel()
        points = evidence.points[core].reshape(-1, *self.features.point_shape)
        states, limit = groups.copy(), min(int(self.shares.max() * 2**64), 2**64 - 1)
        states[~inside] = -2
        checksum, low = digest(chunk.core, chunk.shape, self.seed, points, states, limit)
        eligible &= groups >= 0
        if self.condition:
            eligible[eligible] = _in_runs(self.condition, points[eligible])
        drawn = np.flatnonzero(eligible & low)
        where = np.unravel_index(drawn, extent(core)) + np.array([[s.start] for s in chunk.core])
        indices = np.ravel_multi_index(tuple(where), chunk.shape)
        keys = random_keys(indices, self.seed)
        kept = keys / 2.0**64 <= self.shares[groups[drawn]]
        places = tuple(
            mirror(at[kept, None] + offset, length) - whole.start
            for at, whole, offset, length in zip(
                where, chunk.box, self.offsets.T, chunk.shape, strict=True
            )
        )
        patches = evidence.points[places]
        patches[~known[places]] = np.nan
        counts = np.array([np.count_nonzero(eligible)])
        if evidence.marks is not None:
            counts = np.bincount(groups[eligible], minlength=len(self.shares))
        return Survey(
            int(np.count_nonzero(inside)),
            int(np.count_nonzero(known[core])),
            checksum,
            counts,
            *(keys[kept], indices[kept], groups[drawn[kept]], patches),
        )


def _in_runs(test: Callable[[NDArray[Any]], Any], points: NDArray[Any]) -> NDArray[np.bool_]:
    runs = [test(points[start : start + RUN]) for start in range(0, len(points), RUN)]
    return np.concatenate([np.zeros(0, np.bool_), *runs])


@dataclass(frozen=True)
class Surveyor:
    field: Field
    executor: Executor
    seed: int

    def sample(self, size: int, offsets: NDArray[np.intp] | None = None, groups: int = 1) -> Survey:
        """Survey the field, with `size` pixels of each group, or all that it has."""
        counts = np.full(groups, math.prod(self.field.shape))
        survey = self.draw("Surveying", _SURPLUS * size / counts, size, offsets)
        if (np.bincount(survey.groups, minlength=groups) < np.minimum(survey.eligible, size)).any():
            survey = self.draw("Sampling", 2 * size / np.maximum(survey.eligible, 1), size, offsets)
        return survey

    def draw(
        self,
        title: str,
        shares: NDArray[np.float64],
        size: int,
        offsets: NDArray[np.intp] | None = None,
        condition: Callable[[NDArray[Any]], NDArray[np.bool_]] | None = None,
    ) -> Survey:
        """Up to `size` per group of the pixels that meet `condition` and have a low key."""
        field, features = self.field, self.field.features
        offsets = np.zeros((1, features.ndim), np.intp) if offsets is None else offsets
        sample_bytes = _SURPLUS * size * len(shares) * len(offsets) * features.point_bytes
        cost = field.cost(
            tuple(np.abs(offsets).max(axis=0).tolist()),
            working=48 + 3 * features.point_bytes,
            fixed=3 * sample_bytes + 24 * BATCH + 8 * RUN * features.point_bytes,
        )
        runner = Runner(make_plan(field.shape, [cost], self.executor.resources), self.executor)
        task = SurveyChunk(features, field.manifold, self.seed, offsets, shares, condition)
        total: Survey | None = None
        drawn: list[Survey] = []
        for _, part in runner.run(Stage(title, task, field.sources, cost)):
            drawn += [part] if len(part.keys) else []
            total = part if total is None else _counted(total, part)
        assert total is not None
        return _lowest(total, drawn or [total], size)


def _counted(a: Survey, b: Survey) -> Survey:
    return replace(
        a,
        inside=a.inside + b.inside,
        known=a.known + b.known,
        digest=a.digest + b.digest,
        eligible=a.eligible + b.eligible,
    )


def _lowest(total: Survey, parts: list[Survey], size: int) -> Survey:
    names = "keys", "indices", "groups", "patches"
    joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    order = np.argsort(joined["keys"])
    groups, keep = joined["groups"][order], np.zeros(len(order), np.bool_)
    for group in np.unique(groups):
        keep[np.flatnonzero(groups == group)[:size]] = True
    kept: dict[str, Any] = {name: values[order[keep]] for name, values in joined.items()}
    return replace(total, digest=total.digest % 2**64, **kept)
