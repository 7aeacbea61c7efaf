"""Orientations 16 at a time: a *run* is a quaternion whose components are lanes.

Each lane gets the very bits that `quaternions` would give it.
"""

from typing import Any

from mfdask.compiled.jit import helper
from mfdask.compiled.lanes import (
    absolute,
    from_bits,
    full,
    load,
    lowest_bit,
    maximum,
    sqrt,
    store,
    to_bits,
    where,
)
from mfdask.crystal.misorientation import SURELY_NEAREST, Symmetries
from mfdask.crystal.quaternions import dot, get, inverse, product, scaled


@helper
def put(planes: Any, start: int, q: Any) -> None:
    """The inverse of `run_of`."""
    for k in range(4):
        store(planes, start + k * planes.shape[1], q[k])


@helper
def either(condition: Any, p: Any, q: Any) -> Any:
    w, x = where(condition, p[0], q[0]), where(condition, p[1], q[1])
    return w, x, where(condition, p[2], q[2]), where(condition, p[3], q[3])


@helper
def unit(q: Any) -> Any:
    return scaled(q, 1.0 / sqrt(dot(q, q)))


@helper
def facing(q: Any, target: Any) -> Any:
    # The reciprocal tells -0 from 0.
    return scaled(q, where(1.0 / dot(q, target) < 0, full(q[0], -1.0), 1.0))


@helper
def first_phase(phases: Any, start: int, lanes: int) -> tuple[int, int]:
    """The phase of the first of these lanes, and those of them that share it."""
    phase = phases[start + lowest_bit(lanes)]
    return int(phase), lanes & to_bits(load(phases, start) == phase)


@helper
def nearest(q: Any, target: Any, symmetry: Symmetries, phases: Any, start: int, lanes: int) -> Any:
    """In these lanes, the symmetric copy that is nearest to `target`; in the others, q."""
    far = lanes & ~to_bits(absolute(dot(q, target)) > SURELY_NEAREST)
    wanted, copy = product(inverse(q), target), q
    while far:
        phase, members = first_phase(phases, start, far)
        far ^= members
        best, turn, group = full(phases, -1.0), q, symmetry.groups[phase].T
        for s in range(symmetry.sizes[phase]):
            cosine = absolute(dot(wanted, get(group, s)))
            best, turn = maximum(cosine, best), either(cosine > best, get(group, s), turn)
        copy = either(from_bits(members), product(q, turn), copy)
    return either(from_bits(lanes), facing(copy, target), q)
