"""Arithmetic on the quaternions of 16 pixels at a time.

Each of the four components is a vector with one lane for each pixel. An integer named `lanes`
has one bit for each lane. Every lane gets the same result, bit for bit, that the functions of
`mfdask.crystal` give for a single quaternion.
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
from mfdask.crystal.quaternions import dot, get_quaternion, inverse, product, scaled


@helper
def store_quaternions(components: Any, start: int, q: Any) -> None:
    """Store 16 quaternions in a (component, pixel) array, from the pixel `start` on."""
    for k in range(4):
        store(components, start + k * components.shape[1], q[k])


@helper
def select(condition: Any, p: Any, q: Any) -> Any:
    """Return p in the lanes where `condition` holds, and q in the others."""
    w, x = where(condition, p[0], q[0]), where(condition, p[1], q[1])
    return w, x, where(condition, p[2], q[2]), where(condition, p[3], q[3])


@helper
def unit(q: Any) -> Any:
    return scaled(q, 1.0 / sqrt(dot(q, q)))


@helper
def facing(q: Any, target: Any) -> Any:
    """Return q or −q, whichever is nearer to `target`. Both are the same rotation."""
    # The reciprocal is compared, because it tells −0 from 0.
    return scaled(q, where(1.0 / dot(q, target) < 0, full(q[0], -1.0), 1.0))


@helper
def first_phase(phases: Any, start: int, lanes: int) -> tuple[int, int]:
    """Return the phase of the first of `lanes`, and all of `lanes` that have this phase."""
    phase = phases[start + lowest_bit(lanes)]
    return int(phase), lanes & to_bits(load(phases, start) == phase)


@helper
def nearest(q: Any, target: Any, symmetry: Symmetries, phases: Any, start: int, lanes: int) -> Any:
    """Return the symmetric copy of q that is nearest to `target` in `lanes`, and q elsewhere."""
    far = lanes & ~to_bits(absolute(dot(q, target)) > SURELY_NEAREST)
    wanted, copy = product(inverse(q), target), q
    while far:
        phase, members = first_phase(phases, start, far)
        far ^= members
        group = symmetry.groups[phase].T
        best, rotation = full(phases, -1.0), q
        for s in range(symmetry.sizes[phase]):
            cosine = absolute(dot(wanted, get_quaternion(group, s)))
            rotation = select(cosine > best, get_quaternion(group, s), rotation)
            best = maximum(cosine, best)
        copy = select(from_bits(members), product(q, rotation), copy)
    return select(from_bits(lanes), facing(copy, target), q)
