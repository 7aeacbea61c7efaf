"""Noticing that the slices of a volume are shifted or rotated against each other."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mfdask.crystal.misorientation import align
from mfdask.engine.field import Field, evidence_in
from mfdask.engine.overlap import ChunkWithHalo
from mfdask.engine.plan import MemoryCost
from mfdask.features import Features
from mfdask.grid.boxes import extent
from mfdask.jobs.inputs import Input
from mfdask.registration.geometry import Frame, Placement
from mfdask.registration.overlaps import Crystals, Map, Pair
from mfdask.registration.scores import TOLERANCE, is_measured

# Only a column of at most this width through the volume is read, some slices at a time.
_WIDTH, _SLICES = 128, 32
_LEAST_WIDTH = 16
# The bytes for each of its points, and for matching two slices of it.
_WORKING, _FIXED = 100, 8 << 20
_POINTS_PER_PAIR = 1000
_FEWEST_POINTS = 50
# A rotation of up to this angle, in degrees, cuts no grains apart.
_HARMLESS_TURN = 1.5


def misaligned_slices(source: Input) -> str | None:
    """Return in words how two slices lie against each other, if the volume needs assembling.

    The pairs that agree least are matched. So is the one that agrees most, since a shift that it
    shares with them is the slant of the grains.
    """
    field = source.field
    if len(field.shape) != 3 or field.shape[0] < 2 or min(field.shape[1:]) < _LEAST_WIDTH:
        return None
    from mfdask.registration.slices import FEWEST_FOR_SLANT, ROUNDING

    sides = field.shape[1:]
    # An even first row keeps the shifted rows of a hexagonal grid.
    starts = [max(n - _WIDTH, 0) // 4 * 2 for n in sides]
    middle = tuple(slice(a, min(a + _WIDTH, n)) for a, n in zip(starts, sides, strict=True))
    crystals = Crystals.of(
        field.manifold.settings()["symmetry"], source.array.attrs.get("euler_to_map")
    )
    cost = field.cost(working=_WORKING, fixed=_FIXED)
    shares = np.array(list(_agreements_in(field, crystals, cost)))
    order = [z for z in np.argsort(shares, kind="stable").tolist() if shares[z] >= 0]
    if not order:
        return None
    frame = Frame.of(extent(middle), source.grid.hexagonal, [step for step, _ in source.steps])
    task = partial(_match, frame, field.features, crystals)

    def matches(pairs: list[int]) -> list[Any]:
        return list(field.on_boxes([((slice(z, z + 2), *middle), task) for z in pairs], cost))

    for z, (change, _, is_better, _) in zip(order, matches(order[:2]), strict=False):
        y, x = change.offset
        if is_better and abs(change.turn) > _HARMLESS_TURN:
            return f"slice {z + 1} is rotated against slice {z} by {abs(change.turn):.1f}°"
        if is_better and max(abs(y), abs(x)) > ROUNDING:
            slant = matches(order[-1:])[0].change.offset if len(order) >= FEWEST_FOR_SLANT else 0
            if abs(np.subtract((y, x), slant)).max() > ROUNDING:
                moved = f"y = {y:g} and x = {x:g} pixels"
                return f"slice {z + 1} fits slice {z} if it is moved by {moved}"
    return None


def _points_in(chunk: ChunkWithHalo, features: Features) -> NDArray[np.float32]:
    """Return (w, x, y, z, phase), with NaN for a point that is unindexed or masked."""
    evidence = evidence_in(chunk, features)
    points = np.ones((*evidence.inside.shape, 5), np.float32)
    points[..., : evidence.points.shape[-1]] = evidence.points
    points[~evidence.inside | ~np.isfinite(points.sum(axis=-1))] = np.nan
    return points


def _agreements_in(field: Field, crystals: Crystals, cost: MemoryCost) -> Iterator[float]:
    """Yield the share of each slice's points that agree with the next, or NaN for too few."""
    (count, *sides), (thickness, *stored) = field.shape, field.sources["values"].stored
    # The column touches few stored chunks, and covers at most a quarter of a slice.
    column = []
    for side, step in zip(sides, stored, strict=True):
        width = min(max(side // 2, _LEAST_WIDTH), _WIDTH)
        start = (side - width) // 2
        start -= start % step if step <= width else 0
        column.append(slice(start, start + width))
    step = _SLICES // thickness * thickness or _SLICES
    boxes = [(slice(z, min(z + step, count)), *column) for z in range(0, count, step)]
    task = partial(_sample, field.features)
    samples = chain.from_iterable(field.on_boxes([(box, task) for box in boxes], cost))
    for lower, upper in pairwise(samples):
        both = is_measured(lower) & is_measured(upper)
        _, angles = align(lower[both, :4], upper[both, :4], lower[both, 4], crystals.symmetry)
        agrees = (angles < TOLERANCE) & (lower[both, 4] == upper[both, 4])
        yield float(agrees.mean()) if len(agrees) >= _FEWEST_POINTS else np.nan


def _sample(features: Features, chunk: ChunkWithHalo) -> NDArray[np.float32]:
    """Return the same few points of each slice."""
    points = _points_in(chunk, features).reshape(extent(chunk.box)[0], -1, 5)
    return points[:, :: points.shape[1] // _POINTS_PER_PAIR | 1].copy()


def _match(frame: Frame, features: Features, crystals: Crystals, chunk: ChunkWithHalo) -> Any:
    from mfdask.registration.matching import match

    fixed, moving = (Map(frame, each.__getitem__) for each in _points_in(chunk, features))
    return match([Pair(fixed, moving, Placement((0, 0)))], crystals, may_rotate=True)
