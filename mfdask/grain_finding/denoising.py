"""Each orientation as the mean of the neighbours that agree with it, which keeps borders sharp."""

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
from mfdask.crystal.misorientation import chord, chord_of
from mfdask.crystal.quaternions import dot, get, inverse, load_quaternions, plus, product, scaled
from mfdask.grain_finding import runs
from mfdask.grain_finding.block import OUTSIDE, Crystals, turn_towards


class _Agreement(NamedTuple):
    near: NDArray[np.intp]  # (row parity, neighbour)
    limit: np.float32  # of the squared chord
    # Of a little more than the angle:
    cos: float
    sin: float


def denoise(
    crystals: Crystals, near: NDArray[np.intp], tolerance: float
) -> tuple[Crystals, NDArray[np.float32]]:
    """The means, and how many pixels each one has; NaN outside the domain.

    `crystals` are reduced: they become the symmetric copies with the smallest angle.
    """
    turn_towards(crystals, np.eye(1, 4, dtype=np.float32), (crystals.phase > 0) - np.int32(1))
    means = np.zeros_like(crystals.q)
    support = np.where(crystals.phase == OUTSIDE, np.float32(np.nan), np.float32(0))
    span = math.radians(min(tolerance + 0.1, 90))
    rule = _Agreement(near, chord_of(tolerance), math.cos(span), math.sin(span))
    _average(crystals, rule, np.empty(near.shape[1], np.int64), means.T, support)
    return crystals._replace(q=means), support


@kernel
def _average(crystals: Crystals, rule: _Agreement, missed: Any, means: Any, support: Any) -> None:
    """`missed` is room for the lanes that are yet to take each neighbour into their sums."""
    planes, symmetry = crystals.q.T, crystals.symmetry
    for i in range(0, len(support), LANES):
        phases = load(crystals.phase, i)
        waiting = to_bits(phases > 0)
        if not waiting:
            continue
        own, steps = load_quaternions(planes, i), rule.near[crystals.parity[i]]
        for n in range(1, len(steps)):
            missed[n] = to_bits(load(crystals.phase, i + steps[n]) == phases)
        # Neighbours are reduced too. So only a copy of a pixel whose angle is within twice the
        # tolerance of the smallest can be near one of them: of 24 copies, one or two.
        least = own[0] * rule.cos - sqrt(maximum(1.0 - own[0] * own[0], 0.0)) * rule.sin
        total, count = own, full(planes, 1.0)
        while waiting:
            phase, members = runs.first_phase(crystals.phase, i, waiting)
            waiting ^= members
            for s in range(symmetry.sizes[phase]):
                turn = get(symmetry.groups[phase].T, s)
                rivals = members & to_bits(absolute(dot(own, inverse(turn))) > least)
                if not rivals:
                    continue
                copy = product(own, turn)
                for n in range(1, len(steps)):
                    if not rivals & missed[n]:
                        continue
                    other = runs.facing(load_quaternions(planes, i + steps[n]), copy)
                    taken = rivals & missed[n] & to_bits(chord(other, copy) < rule.limit)
                    missed[n] ^= taken
                    if s:
                        if not taken:
                            continue
                        other = product(other, inverse(turn))
                    weight = where(from_bits(taken), full(planes, 1.0), 0.0)
                    total, count = plus(total, scaled(other, weight)), count + weight
        runs.put(means, i, runs.either(phases > 0, runs.unit(total), own))
        store(support, i, where(phases > 0, count, load(support, i)))
