"""Each orientation as the mean of the neighbours that agree with it, which keeps borders sharp."""

import math
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from mfdask.compiled.jit import kernel
from mfdask.grain_finding.block import Crystals
from mfdask.grain_finding.quaternions import (
    chord,
    chord_of,
    dot,
    facing,
    get,
    inverse,
    nearest,
    plus,
    product,
    put,
    unit,
)


def denoise(
    crystals: Crystals, near: NDArray[np.intp], tolerance: float
) -> tuple[Crystals, NDArray[np.uint8]]:
    """The means, and how many pixels each one has. `crystals` become other symmetric copies."""
    _reduce(crystals)
    means, support = np.zeros_like(crystals.q), np.zeros(len(crystals.q), np.uint8)
    span = math.radians(min(tolerance + 0.1, 90))
    _average(crystals, near, chord_of(tolerance), span, means, support)
    return crystals._replace(q=means), support


@kernel
def _reduce(crystals: Crystals) -> None:
    """Take the copy of each orientation that has the smallest angle."""
    one, zero = np.float32(1), np.float32(0)
    for i in range(len(crystals.phase)):
        if crystals.phase[i] > 0:
            q = get(crystals.q, i)
            q = nearest(q, (one, zero, zero, zero), crystals.symmetry, crystals.phase[i])
            put(crystals.q, i, q)


@kernel
def _average(
    crystals: Crystals, near: Any, limit: float, span: float, means: Any, support: Any
) -> None:
    q, phase = crystals.q, crystals.phase
    cos, sin = math.cos(span), math.sin(span)
    for i in range(len(phase)):
        if phase[i] <= 0:
            continue
        # Neighbours are reduced too. So only a copy of this pixel whose angle is within twice the
        # tolerance of the smallest can be near one of them: of 24 copies, one or two.
        own, group = get(q, i), crystals.symmetry.groups[phase[i]]
        least = np.float32(own[0] * cos - math.sqrt(max(1 - own[0] * own[0], 0)) * sin)
        rivals = 0
        for s in range(1, crystals.symmetry.sizes[phase[i]]):
            rivals |= (abs(dot(inverse(own), get(group, s))) >= least) << s
        total, count, missed, steps = own, 1, 0, near[crystals.parity[i]]
        for n in range(1, len(steps)):
            j = np.uintp(i + steps[n])
            if phase[j] == phase[i]:
                other = facing(get(q, j), own)
                if chord(other, own) < limit:
                    total, count = plus(total, other), count + 1
                else:
                    missed |= 1 << n
        while rivals and missed:
            turn = get(group, trailing_zeros(rivals))
            copy, left = product(own, turn), missed
            rivals &= rivals - 1
            while left:
                n = trailing_zeros(left)
                left &= left - 1
                other = facing(get(q, np.uintp(i + steps[n])), copy)
                if chord(other, copy) < limit:
                    total, count = plus(total, product(other, inverse(turn))), count + 1
                    missed ^= 1 << n
        put(means, i, unit(total))
        support[i] = count
