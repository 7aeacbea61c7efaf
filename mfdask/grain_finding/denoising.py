"""Averaging each orientation with its similar neighbours, which keeps grain boundaries sharp."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.compiled.lanes import (
    LANES,
    absolute,
    from_bits,
    full,
    load,
    maximum,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.crystal.misorientation import degrees_to_chord, squared_chord
from mfdask.crystal.quaternions import (
    add_quaternions,
    dot,
    get_quaternion,
    inverse,
    load_quaternions,
    product,
    scaled,
)
from mfdask.grain_finding import lane_quaternions
from mfdask.grain_finding.orientations import OUTSIDE, BlockOrientations, align_to_references


class _AveragingRule(NamedTuple):
    offsets: NDArray[np.intp]  # (row parity, neighbour)
    limit: np.float32  # the averaging angle as a squared chord
    # The cosine and sine of a slightly larger angle, which leaves room for rounding.
    cos: float
    sin: float


def denoise(
    orientations: BlockOrientations, offsets: NDArray[np.intp], angle: float
) -> tuple[BlockOrientations, NDArray[np.float32]]:
    """Return the mean orientation around each pixel, and the number of pixels in each mean.

    A mean takes the pixel itself, and its neighbours at `offsets` that have its phase and are
    within `angle` degrees of it. The number is 0 where unindexed, and NaN outside the domain.

    This also reduces `orientations` in place: each becomes its symmetric copy with the smallest
    rotation angle.
    """
    identity = np.eye(1, 4, dtype=np.float32)
    # Indexed pixels get row 0, and all others −1.
    align_to_references(orientations, identity, rows=(orientations.phase > 0) - np.int32(1))
    means = np.zeros_like(orientations.q)
    agreeing = np.where(orientations.phase == OUTSIDE, np.float32(np.nan), np.float32(0))
    wider = math.radians(min(angle + 0.1, 90))
    rule = _AveragingRule(
        offsets, degrees_to_chord(angle), cos=math.cos(wider), sin=math.sin(wider)
    )
    pending = np.empty(offsets.shape[1], np.int64)
    _average(orientations, rule, pending=pending, means=means.T, agreeing=agreeing)
    return orientations._replace(q=means), agreeing


@kernel
def _average(
    orientations: BlockOrientations, rule: _AveragingRule, pending: Any, means: Any, agreeing: Any
) -> None:
    """Fill `means` and `agreeing`, 16 pixels at a time.

    `pending` is working space. For each neighbour, it has the lanes that may still add it.
    """
    components, symmetry = orientations.q.T, orientations.symmetry
    for i in range(0, len(agreeing), LANES):
        phases = load(orientations.phase, i)
        waiting = to_bits(phases > 0)
        if not waiting:
            continue
        own = load_quaternions(components, i)
        offsets = rule.offsets[orientations.parity[i]]
        for n in range(1, len(offsets)):
            pending[n] = to_bits(load(orientations.phase, i + offsets[n]) == phases)
        # The neighbours are reduced too. So a symmetric copy of the pixel can be near one of them
        # only if its rotation angle exceeds the smallest by less than twice the averaging angle.
        # That leaves one or two of the 24 cubic copies.
        least_w = own[0] * rule.cos - sqrt(maximum(1.0 - own[0] * own[0], 0.0)) * rule.sin
        total, count = own, full(components, 1.0)
        while waiting:
            phase, members = lane_quaternions.first_phase(orientations.phase, i, waiting)
            waiting ^= members
            for s in range(symmetry.sizes[phase]):
                rotation = get_quaternion(symmetry.groups[phase].T, s)
                possible = members & to_bits(absolute(dot(own, inverse(rotation))) > least_w)
                if not possible:
                    continue
                copy = product(own, rotation)
                for n in range(1, len(offsets)):
                    if not possible & pending[n]:
                        continue
                    other = load_quaternions(components, i + offsets[n])
                    other = lane_quaternions.facing(other, copy)
                    taken = possible & pending[n] & to_bits(squared_chord(other, copy) < rule.limit)
                    pending[n] ^= taken
                    # Rotation 0 is the identity, so there is nothing to undo.
                    if s:
                        if not taken:
                            continue
                        other = product(other, inverse(rotation))
                    weight = where(from_bits(taken), full(components, 1.0), 0.0)
                    total, count = add_quaternions(total, scaled(other, weight)), count + weight
        mean = lane_quaternions.select(phases > 0, lane_quaternions.unit(total), own)
        lane_quaternions.store_quaternions(means, i, mean)
        store(agreeing, i, where(phases > 0, count, load(agreeing, i)))
